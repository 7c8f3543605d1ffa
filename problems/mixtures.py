"""The suite `mixtures`: `BlackBox` problems with a `Mixture` variable.

The formulas and data are synthetic, in the functional forms that each field uses. A problem function's `__name__` is
the public name of the problem, and its parameters are the public variable names.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio import BlackBox, Mixture

from .base import Array

MixtureAmounts = Mapping[str, float]


class Pigment(NamedTuple):
    """The Gaussian absorption band of a pigment."""

    peak_wavelength: float  # nm
    width: float  # nm
    strength: float


class FeedIngredient(NamedTuple):
    """An ingredient of animal feed, with its upper bound, its price and its nutrient contents."""

    max_percent: float
    price: float
    energy: float
    protein: float
    lysine: float
    fibre: float
    calcium: float


class AlloyingElement(NamedTuple):
    """An addition to steel, with its upper bound and its coefficients in the three outputs of `alloy`."""

    max_percent: float
    hardening: float
    carbon_equivalent: float
    price: float


_WAVELENGTHS = np.linspace(400, 700, 16)  # nm
_PIGMENTS = {
    "white": Pigment(400, 10, 0.2),
    "yellow": Pigment(430, 45, 6),
    "orange": Pigment(470, 55, 5),
    "red": Pigment(520, 50, 7),
    "violet": Pigment(560, 40, 8),
    "blue": Pigment(620, 55, 9),
    "green": Pigment(680, 45, 6),
    "black": Pigment(550, 900, 12),
}
_FEED_INGREDIENTS = {
    "maize": FeedIngredient(60, 0.22, 14.0, 8, 0.25, 2.2, 0.02),
    "wheat": FeedIngredient(50, 0.23, 13.2, 12, 0.33, 2.6, 0.05),
    "barley": FeedIngredient(40, 0.19, 11.8, 10, 0.38, 5.0, 0.06),
    "bran": FeedIngredient(20, 0.14, 7.5, 15, 0.60, 10.0, 0.12),
    "soya": FeedIngredient(35, 0.45, 10.0, 46, 2.85, 5.5, 0.30),
    "rapeseed": FeedIngredient(15, 0.29, 8.0, 34, 1.85, 12.0, 0.75),
    "sunflower": FeedIngredient(15, 0.25, 6.5, 30, 1.05, 22.0, 0.35),
    "peas": FeedIngredient(25, 0.28, 11.0, 21, 1.50, 5.5, 0.10),
    "fish": FeedIngredient(8, 1.40, 12.5, 65, 4.90, 0.0, 4.50),
    "oil": FeedIngredient(6, 1.00, 36.0, 0, 0.00, 0.0, 0.00),
    "limestone": FeedIngredient(3, 0.05, 0.0, 0, 0.00, 0.0, 38.0),
    "lysine": FeedIngredient(1, 1.80, 16.0, 94, 78.0, 0.0, 0.00),
}
_ALLOYING_ELEMENTS = {
    "Mn": AlloyingElement(3, 55, 1 / 6, 1.5),
    "Si": AlloyingElement(2, 70, 1 / 24, 1.5),
    "Cr": AlloyingElement(6, 40, 1 / 5, 3),
    "Ni": AlloyingElement(6, 35, 1 / 15, 16),
    "Mo": AlloyingElement(2, 90, 1 / 5, 40),
    "Cu": AlloyingElement(2, 50, 1 / 15, 9),
    "V": AlloyingElement(0.5, 210, 1 / 5, 30),
    "Nb": AlloyingElement(0.2, 260, 0, 45),
    "Al": AlloyingElement(1.5, 30, 0, 2.5),
}

# The tables as arrays, with one row per ingredient and one column per field.
_PIGMENT_ARRAY = np.array([*_PIGMENTS.values()])
_FEED_ARRAY = np.array([*_FEED_INGREDIENTS.values()])
_ALLOYING_ARRAY = np.array([*_ALLOYING_ELEMENTS.values()])


def adhesive(recipe: MixtureAmounts, cure: float) -> dict[str, float]:
    """Return the strength in MPa and the viscosity of an epoxy. `cure` is the curing temperature.

    The degree of cure peaks at one ratio of hardener to resin, and the solvent causes porosity.
    """
    resin, hardener, filler, solvent = (amount / 100 for amount in recipe.values())
    degree_of_cure = np.exp(-np.square(np.log(hardener / resin / 0.36) / 0.5)) / (1 + np.exp((95 - cure) / 15))
    porosity = solvent * np.exp((cure - 120) / 40)
    strength = 45 * degree_of_cure * (resin + hardener) * (1 + 3.5 * filler - 6 * filler**2) * np.exp(-1.5 * porosity)
    viscosity = 12 * np.exp(-9 * solvent - 2 * hardener) / (1 - filler / 0.55) ** 2
    return {"strength": strength, "viscosity": viscosity}


def paint(recipe: MixtureAmounts) -> dict[str, float]:
    """Return the RMS difference in per cent between the reflectance of a paint and that of an olive sample."""
    target_reflectance = 0.14 + 0.16 * np.exp(-np.square((_WAVELENGTHS - 565) / 55))
    reflectance = _compute_reflectance(np.array([*recipe.values()]))
    return {"difference": 100 * np.sqrt(np.square(reflectance - target_reflectance).mean())}


def _compute_reflectance(amounts: Array) -> Array:
    """Return the reflectance at `_WAVELENGTHS` for these pigment `amounts`, by the Kubelka-Munk model."""
    peak_wavelengths, widths, strengths = _PIGMENT_ARRAY.T
    absorption = (strengths * np.exp(-np.square((_WAVELENGTHS[:, None] - peak_wavelengths) / widths))) @ amounts
    scattering = amounts[0] + 0.2 * amounts[1:].sum()
    ratio = absorption / scattering
    return 1 + ratio - np.sqrt(ratio * (ratio + 2))


def feed(recipe: MixtureAmounts) -> dict[str, float]:
    """Return the cost per kilogram of growth, and the calcium content. The scarcest nutrient limits the growth."""
    amounts = np.array([*recipe.values()])
    price, energy, protein, lysine, fibre, calcium = amounts @ _FEED_ARRAY[:, 1:] / 100
    supply_ratios = np.array([energy / 12.8, protein / 20, lysine / 1.15, 1.05])
    growth = 0.62 * np.sum(supply_ratios**-8.0) ** (-1 / 8) * np.exp(-np.square(fibre / 14))
    return {"cost": price / growth, "calcium": calcium}


def alloy(recipe: MixtureAmounts) -> dict[str, float]:
    """Return a steel's strength in MPa, its carbon equivalent (which limits welding) and its additions' price."""
    amounts = np.array([*recipe.values()])
    _, hardening, carbon_equivalents, prices = _ALLOYING_ARRAY.T
    precipitation_hardening = 90 * np.tanh(recipe["Ni"] * recipe["Al"] / 2) + 60 * np.tanh(
        4 * recipe["Mo"] * recipe["V"]
    )
    strength = 280 + hardening @ amounts ** (2 / 3) + precipitation_hardening - 25 * recipe["Si"] * recipe["Cu"]
    return {"strength": strength, "equivalent": 0.1 + carbon_equivalents @ amounts, "price": prices @ amounts / 100}


class MixtureProblemSpec(NamedTuple):
    """The arguments of a problem's `BlackBox`. `optimization_arguments` declares the objective and constraints."""

    function: Callable[..., dict[str, float]]
    variables: dict[str, Any]
    optimization_arguments: dict[str, Any]
    held_out: bool = False


def _get_amount_bounds(ingredients: Mapping[str, FeedIngredient | AlloyingElement]) -> dict[str, tuple[float, float]]:
    return {name: (0, ingredient.max_percent) for name, ingredient in ingredients.items()}


_EPOXY_MIXTURE = Mixture({"resin": (30, 65), "hardener": (8, 30), "filler": (0, 30), "solvent": (0, 35)}, 100)

PROBLEM_SPECS = {
    f"mixtures/{spec.function.__name__}": spec
    for spec in (
        MixtureProblemSpec(
            adhesive,
            {"recipe": _EPOXY_MIXTURE, "cure": (60, 180)},
            {"maximize": "strength", "subject_to": {"viscosity": (None, 5)}},
        ),
        MixtureProblemSpec(paint, {"recipe": Mixture(list(_PIGMENTS), 1)}, {"minimize": "difference"}),
        MixtureProblemSpec(
            feed,
            {"recipe": Mixture(_get_amount_bounds(_FEED_INGREDIENTS), 100, step=0.1)},
            {"minimize": "cost", "subject_to": {"calcium": (0.8, 1.1)}},
        ),
        MixtureProblemSpec(
            alloy,
            {"recipe": Mixture(_get_amount_bounds(_ALLOYING_ELEMENTS), (None, 8), at_most=5)},
            {"maximize": "strength", "subject_to": {"equivalent": (None, 0.7), "price": (None, 0.6)}},
            held_out=True,
        ),
    )
}


class MixtureProblem(BlackBox):
    """A problem of the suite `mixtures`.

    Attributes
    ----------
    held_out : bool
        Whether this problem is excluded from the tuning of Menagerie.
    """

    source = "This project's own problem"

    def __init__(self, name: str) -> None:
        spec = PROBLEM_SPECS[name]
        self.held_out = spec.held_out
        self._name = name
        super().__init__(spec.function, spec.variables, **spec.optimization_arguments)

    def name(self) -> str:
        return self._name

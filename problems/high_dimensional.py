"""The suite `many_variables`: designs with 75 to 300 variables, for budgets of a few hundred evaluations.

Each design function draws its data from `rng`, whose seed is fixed, and returns the output function for `n` variables.
Its `__name__` is the public name of the problem.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from .base import Array, BenchmarkProblem, validate_problem_option

_MAX_CANTILEVER_SEGMENTS = 10_000

PointOutputFunction = Callable[[Array], tuple[Any, Any]]
"""Maps a single point to its objective and its inequalities g <= 0."""


def rover(rng: np.random.Generator, n: int) -> PointOutputFunction:
    """Model the cost of a path over rough terrain, plus a penalty for its final distance from the destination.

    The variables are the east and north components of each step.
    """
    hill_centres = rng.random((25, 2))
    hill_heights = rng.uniform(2, 10, 25)
    destination = np.array([0.95, 0.4])

    def compute_outputs(x: Array) -> tuple[float, list[float]]:
        steps = x.reshape(-1, 2)
        positions = steps.cumsum(axis=0) + np.array([0.05, 0.05])
        roughness = 1 + np.exp(-np.square(positions[:, None] - hill_centres).sum(axis=2) / 0.01) @ hill_heights
        return roughness @ np.hypot(*steps.T) + 10 * np.hypot(*(positions[-1] - destination)), []

    return compute_outputs


def wavefront(rng: np.random.Generator, n: int) -> PointOutputFunction:
    """Model the negated fraction of light that is focused through a scattering layer.

    The variables are the phases of a mirror's segments, in radians.
    """
    transmission = rng.standard_normal(n) + 1j * rng.standard_normal(n)
    max_intensity = np.abs(transmission).sum() ** 2

    def compute_outputs(x: Array) -> tuple[float, list[float]]:
        intensity = abs(transmission @ np.exp(1j * x)) ** 2
        return -intensity / max_intensity, []

    return compute_outputs


def ridge_penalties(rng: np.random.Generator, n: int) -> PointOutputFunction:
    """Model the validation error of a ridge regression in which ten features are informative.

    The variables are the base-10 logarithms of the penalties, one per feature.
    """
    features = rng.standard_normal((260, n))
    true_weights = np.zeros(n)
    nonzero_weights = rng.choice([-1, 1], 10) * rng.uniform(0.3, 1, 10)
    true_weights[rng.choice(n, 10, replace=False)] = nonzero_weights
    targets = features @ true_weights + 0.3 * rng.standard_normal(260)
    training_features = features[:60]

    def compute_outputs(x: Array) -> tuple[float, list[float]]:
        scaled_features = training_features / 10**x
        weights = np.linalg.solve(scaled_features @ training_features.T + np.eye(60), targets[:60]) @ scaled_features
        return np.square(features[60:] @ weights - targets[60:]).mean(), []

    return compute_outputs


def heating(rng: np.random.Generator, n: int) -> PointOutputFunction:
    """Model the cost of a day's heating, plus a penalty for the room's deviation from 21 degrees Celsius.

    The variables are the heating powers in kW, one per quarter of an hour.
    """
    hours = np.arange(n) * 24 / n
    prices = 0.25 + 0.15 * np.sin(2 * np.pi * (hours - 4) / 12) + 0.03 * rng.standard_normal(n)
    outdoor_temperatures = 2 + 5 * np.sin(2 * np.pi * (hours - 9) / 24)
    is_occupied = (hours > 6) & (hours < 22)
    lags = np.arange(n)[:, None] - np.arange(n)
    impulse_responses = np.tril(0.03 * 0.97 ** np.abs(lags))

    def compute_outputs(x: Array) -> tuple[float, list[float]]:
        room_temperatures = 18 * 0.97 ** np.arange(1, n + 1) + impulse_responses @ (outdoor_temperatures + 5 * x)
        return (prices @ x + 0.3 * np.square(room_temperatures - 21) @ is_occupied) * 24 / n, []

    return compute_outputs


def cantilever(rng: np.random.Generator, n: int) -> PointOutputFunction:
    """Model the mean height of a beam of `n` segments, whose heights are the variables.

    The tip deflection must not exceed that of a uniform beam of height 1.2.
    """
    compliances = _compute_segment_compliances(n)
    return lambda x: (x.mean(), [compliances @ (1.2 / x) ** 3 - 1])


def _compute_segment_compliances(n: int) -> Array:
    """Return the fraction of a uniform cantilever's tip deflection that is due to each of its `n` segments."""
    return -np.diff(np.linspace(1, 0, n + 1) ** 3)


def truss(rng: np.random.Generator, n: int) -> PointOutputFunction:
    """Model the mass in kg of a truss bridge, with constraints on each stress and on the maximum displacement.

    The variables are the cross-sectional areas of the bars, in cm2.
    """
    bay_count = n // 5
    nodes = np.array([(2.0 * bay, 2.5 * level) for bay in range(bay_count + 1) for level in range(2)])
    bars_of_first_bay = ((0, 2), (1, 3), (2, 3), (0, 3), (1, 2))  # pairs of node indices
    bar_nodes = np.array([(2 * bay + a, 2 * bay + b) for bay in range(bay_count) for a, b in bars_of_first_bay])
    bar_vectors = nodes[bar_nodes[:, 1]] - nodes[bar_nodes[:, 0]]
    lengths = np.hypot(*bar_vectors.T)

    # The compatibility matrix maps the node displacements to the elongations of the bars.
    compatibility = np.zeros((n, len(nodes), 2))
    compatibility[np.arange(n), bar_nodes[:, 0]] = -bar_vectors / lengths[:, None]
    compatibility[np.arange(n), bar_nodes[:, 1]] = bar_vectors / lengths[:, None]

    loads = np.zeros_like(nodes)
    is_free = np.ones(nodes.shape, bool)
    loads[2:-2:2, 1] = -rng.uniform(10, 40, bay_count - 1)  # kN
    is_free[:2] = False  # both left nodes are pinned
    is_free[-2, 1] = False  # the lower right node is on a roller
    compatibility = compatibility[:, is_free]
    loads = loads[is_free]

    def compute_outputs(x: Array) -> tuple[float, Array]:
        stiffness = compatibility.T * (2.1e4 * x / lengths) @ compatibility
        displacements = np.linalg.solve(stiffness, loads)
        stresses = 2.1e5 * (compatibility @ displacements) / lengths  # MPa
        mass = 0.785 * x @ lengths
        return mass, np.append(np.abs(stresses) / 235, np.abs(displacements).max() / 0.075) - 1

    return compute_outputs


def radiotherapy(rng: np.random.Generator, n: int) -> PointOutputFunction:
    """Model the RMS error of a tumour's dose, with constraints on the doses of three organs.

    The variables are the intensities of the beamlets, which come from ten directions.
    """
    # The tumour and the three organs are discs, each with random voxels whose positions are complex numbers.
    centres = np.array([(0, 0), (0.5, 0.2), (-0.3, -0.5), (-0.45, 0.4)])
    radii = np.array([0.3, 0.15, 0.2, 0.15])
    angles = rng.uniform(0, 2 * np.pi, (4, 60))
    distances = radii[:, None] * np.sqrt(rng.random((4, 60)))
    voxels = centres[:, :1] + 1j * centres[:, 1:] + distances * np.exp(1j * angles)
    rotated_voxels = voxels[..., None] * np.exp(-2j * np.pi * (np.arange(n) // (n // 10)) / 10)
    beamlet_offsets = np.tile(np.linspace(-0.6, 0.6, n // 10), 10)
    dose_matrix = (
        np.exp(-np.square((rotated_voxels.imag - beamlet_offsets) / 0.05) - 0.5 * (rotated_voxels.real + 1)) / 12
    )

    def compute_outputs(x: Array) -> tuple[float, Array]:
        tumour_doses, *organ_doses = dose_matrix @ x
        dose_error = np.sqrt(np.square(tumour_doses - 1).mean())
        return dose_error, np.mean(np.power(organ_doses, 4), axis=1) ** 0.25 / 0.45 - 1

    return compute_outputs


def pipes(rng: np.random.Generator, n: int) -> PointOutputFunction:
    """Model the cost of a tree of water pipes, with a head loss of at most 40 m to each leaf.

    The variables are the pipe diameters in dm.
    """
    paths = np.eye(n)  # entry (i, j) is 1 if pipe j is on the path from the source to pipe i
    for pipe in range(1, n):
        parent = rng.integers(max(pipe - 12, 0), pipe)
        paths[pipe] += paths[parent]
    lengths = rng.uniform(100, 400, n)
    flows = rng.uniform(0.3e-3, 1e-3, n) @ paths
    is_leaf = paths.sum(axis=0) == 1
    head_loss_coefficients = paths[is_leaf] * 10.67 * lengths * (flows / 120) ** 1.852  # Hazen-Williams equation

    def compute_outputs(x: Array) -> tuple[float, Array]:
        cost = lengths @ x**1.5 / 1e3
        head_losses = head_loss_coefficients @ (x / 10) ** -4.87
        return cost, head_losses / 40 - 1

    return compute_outputs


class HighDimensionalProblemSpec(NamedTuple):
    """A design's function, its number of variables, and the bounds that they share."""

    create_output_function: Callable[[np.random.Generator, int], PointOutputFunction]
    n_var: int
    bounds: tuple[float, float]
    held_out: bool = False


PROBLEM_SPECS = {
    f"many_variables/{spec.create_output_function.__name__}": spec
    for spec in (
        HighDimensionalProblemSpec(rover, 100, (-0.02, 0.05)),
        HighDimensionalProblemSpec(wavefront, 128, (-np.pi, np.pi)),
        HighDimensionalProblemSpec(ridge_penalties, 180, (-1, 4)),
        HighDimensionalProblemSpec(heating, 96, (0, 10), held_out=True),
        HighDimensionalProblemSpec(cantilever, 100, (0.2, 2)),
        HighDimensionalProblemSpec(truss, 75, (1, 30)),
        HighDimensionalProblemSpec(radiotherapy, 300, (0, 2), held_out=True),
        HighDimensionalProblemSpec(pipes, 120, (0.5, 4), held_out=True),
    )
}


class HighDimensionalProblem(BenchmarkProblem):
    """A problem of the suite `many_variables`.

    Attributes
    ----------
    held_out : bool
        Whether this problem is excluded from the tuning of Menagerie.
    """

    def __init__(self, name: str, n_var: int, best_x: Array | None = None) -> None:
        spec = PROBLEM_SPECS[name]
        self.held_out = spec.held_out
        lower, upper = spec.bounds
        output_function = _get_output_function(name, n_var)
        _, inequalities = output_function(np.full(n_var, upper, float))
        # Only the cantilever has a known optimum, and its objective is the mean of the variables.
        best_f = None if best_x is None else best_x.mean()
        super().__init__(
            name,
            "This project's own design",
            best_x,
            best_f,
            n_var=n_var,
            n_ieq_constr=len(inequalities),
            xl=lower,
            xu=upper,
        )

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        output_function = _get_output_function(self.name(), self.n_var)
        F, G = zip(*map(output_function, X))
        return {"F": np.array(F), "G": np.reshape(G, (len(X), self.n_ieq_constr))}


@cache
def _get_output_function(name: str, n_var: int) -> PointOutputFunction:
    """Return the output function of the problem `name`. It is cached here, since a closure cannot be pickled."""
    return PROBLEM_SPECS[name].create_output_function(np.random.default_rng(0), n_var)


def _build_fixed_dimension_problem(name: str) -> HighDimensionalProblem:
    return HighDimensionalProblem(name, PROBLEM_SPECS[name].n_var)


def _build_cantilever_problem(name: str, n_var: int = 100) -> HighDimensionalProblem:
    """Build the cantilever with `n_var` segments, and compute its optimum.

    By the Lagrange conditions, each optimal height is proportional to the fourth root of its segment's compliance,
    within the bounds. The factor is the one at which the deflection constraint is active.
    """
    n_var = validate_problem_option(name, "n_var", n_var, minimum=2, maximum=_MAX_CANTILEVER_SEGMENTS)
    lower, upper = PROBLEM_SPECS[name].bounds
    relative_heights = _compute_segment_compliances(n_var) ** 0.25
    output_function = _get_output_function(name, n_var)

    def compute_heights(scale: float) -> Array:
        return (scale * relative_heights).clip(lower, upper)

    def compute_constraint(scale: float) -> float:
        _, inequalities = output_function(compute_heights(scale))
        return inequalities[0] + 1e-12  # the margin keeps the root feasible

    optimal_scale = brentq(compute_constraint, 0.1, 100, xtol=1e-15)
    return HighDimensionalProblem(name, n_var, compute_heights(optimal_scale))


BUILDERS = {
    name: _build_cantilever_problem if spec.create_output_function is cantilever else _build_fixed_dimension_problem
    for name, spec in PROBLEM_SPECS.items()
}

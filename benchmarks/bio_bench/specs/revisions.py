"""The changes of each algorithm that alter its results. A study must not mix runs from before and after such a change.

A study stores an algorithm's number of revisions, so a revision may only be appended to its tuple.
"""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from bio_bench.baselines.base import compute_population_size
from bio_bench.baselines.from_minionpy import LSHADE_POPULATION_PER_VARIABLE
from pymoo_bio import Search
from pymoo_bio.core.menagerie import Menagerie
from pymoo_bio.core.swarms.fish import AFSA

_POSSIBLY_INTEGER_PREFIXES = ("engineering/", "bbob-mixint/", "cec2020rw/", "binary/", "user's problem")
"""The prefixes of the stored definitions of problems that may have integer variables."""

_HIGH_DIMENSION_THRESHOLD = 30


def _has_any_problem(problems: pd.DataFrame) -> bool:
    return not problems.empty


def _has_constrained_or_engineering_problem(problems: pd.DataFrame) -> bool:
    is_constrained = problems["n_constraints"] > 0
    is_engineering = problems["definition"].str.startswith("engineering/")
    return bool((is_constrained | is_engineering).any())


def _has_multi_objective_problem(problems: pd.DataFrame) -> bool:
    return bool((problems["n_obj"] > 1).any())


def _has_high_dimensional_problem(problems: pd.DataFrame) -> bool:
    return bool((problems["n_var"] > _HIGH_DIMENSION_THRESHOLD).any())


def _has_integer_problem(problems: pd.DataFrame) -> bool:
    """Return whether a problem with an evaluation budget has, or may have, integer variables.

    `has_integers` is not stored, so it is missing for a problem that the current command does not specify.
    """
    may_have_integers = problems["definition"].str.startswith(_POSSIBLY_INTEGER_PREFIXES)
    has_integers = problems["has_integers"].mask(problems["has_integers"].isna(), may_have_integers)
    return bool((has_integers.astype(bool) & problems["budget"].notna()).any())


class AlgorithmRevision(NamedTuple):
    """A change of an algorithm.

    `reason` describes the behaviour before the change, for an error message. `affects_problems` receives rows of the
    stored table `problems`, and returns whether the change alters the runs on any of them.
    """

    reason: str
    affects_problems: Callable[[pd.DataFrame], bool] = _has_any_problem


def _create_population_revision(default_size: int = 0, size_per_variable: int = 0) -> AlgorithmRevision:
    """Return the revision that caps a population by the budget.

    The library's own population size is ``default_size + size_per_variable * n_var``.
    """

    def is_population_capped(problems: pd.DataFrame) -> bool:
        problems = problems.dropna(subset="budget")
        sizes = default_size + size_per_variable * problems["n_var"]
        return any(compute_population_size(budget, size) < size for budget, size in zip(problems["budget"], sizes))

    return AlgorithmRevision("its population was too large for the budget", is_population_capped)


_MENAGERIE_REVISIONS = (
    AlgorithmRevision("Menagerie has changed"),
    AlgorithmRevision("Menagerie had no surrogate and no integer programming"),
    AlgorithmRevision("Menagerie switched from its surrogate to a quadratic model, or to a population without spread"),
    AlgorithmRevision(
        "Menagerie's surrogate kept a multi-objective search on a local front", _has_multi_objective_problem
    ),
    AlgorithmRevision(
        "Menagerie searched only one end of a noisy front, and used too much memory with many objectives",
        _has_multi_objective_problem,
    ),
    AlgorithmRevision(
        "Menagerie inferred range and equality constraints from their values, and could classify a cusp as noise"
    ),
    AlgorithmRevision("Menagerie's surrogate refined plateaus, and under noise treated measured constraints as exact"),
    AlgorithmRevision("Menagerie had no dedicated steps for high-dimensional problems", _has_high_dimensional_problem),
    AlgorithmRevision("Menagerie tested for noise without an exact repeat, and stalled on fits with many parameters"),
)
_AFSA_REVISIONS = (AlgorithmRevision("the fish sampled a cube, whereas the paper keeps them within the visual range"),)
_NEVERGRAD_REVISIONS = (
    AlgorithmRevision(
        "many of nevergrad's optimizers did not receive the constraints", _has_constrained_or_engineering_problem
    ),
)
_INTEGER_REVISION = AlgorithmRevision("it treated integer variables as real ones", _has_integer_problem)
_INITIAL_STEP_REVISION = AlgorithmRevision(
    "it started with short steps from a uniformly sampled point, which wasted a small budget"
)
_BASELINE_REVISIONS = {
    "COBYQA": (AlgorithmRevision("its random starts collapsed to the bounds and the centre"), _INITIAL_STEP_REVISION),
    "NOMAD": (_INITIAL_STEP_REVISION,),
    **dict.fromkeys(["GA", "DE", "NSGA2", "SMSEMOA", "GDE3"], (_create_population_revision(100), _INTEGER_REVISION)),
    "PSO": (_create_population_revision(25), _INTEGER_REVISION),
    "LSHADE": (_create_population_revision(size_per_variable=LSHADE_POPULATION_PER_VARIABLE), _INTEGER_REVISION),
    "MixedVariableGA": (_create_population_revision(50),),
    "NSGA3": (_create_population_revision(100),),
    **dict.fromkeys(["CMAES", "SLSQP", "LSRTDE"], (_INTEGER_REVISION,)),
}


def get_revisions(search_class: type[Search] | None, is_from_nevergrad: bool) -> tuple[AlgorithmRevision, ...]:
    """Return the revisions of an algorithm outside `BASELINES`. `search_class` is None if it is not a `Search`."""
    if search_class is None:
        return _NEVERGRAD_REVISIONS if is_from_nevergrad else ()
    if issubclass(search_class, Menagerie):
        return _MENAGERIE_REVISIONS
    if issubclass(search_class, AFSA):
        return _AFSA_REVISIONS
    return ()


def get_baseline_revisions(name: str) -> tuple[AlgorithmRevision, ...]:
    return _BASELINE_REVISIONS.get(name, ())

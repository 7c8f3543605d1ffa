"""Converts between the core's `Points` and pymoo's individuals, which are slow and so are built on demand.

`out` is pymoo's dictionary of the outputs of a batch. The metadata of a point is the pair (`out`, its row in `out`).
"""

from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_bio.core.missing_values import replace_missing_with_nan
from pymoo_bio.core.objectives import OptimizationConfig, to_inequality_constraints
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space import SearchSpace

OUTPUT_KEYS = ["F", "G", "H"]

RAW_OUTPUTS_KEY = "_outputs"
"""The key in `out` of the table of raw outputs, for a problem with named outputs."""

UNSTARTED_KEY = "_unstarted"
"""The key in `out` of the mask of points that a problem has not evaluated, because it reached its time limit."""

RESERVED_KEYS = {*dir(Individual()), "n_gen", "n_iter", "rank", "crowding", UNSTARTED_KEY, RAW_OUTPUTS_KEY}
"""The names that an additional output of a problem must not have."""

_DERIVATIVE_KEYS = ("dF", "dG", "dH", "ddF", "ddG", "ddH")


def get_equality_tolerance() -> float:
    """Return pymoo's absolute tolerance for equality constraints."""
    return float(Individual.default_config()["cv_eq"]["eps"])


def get_output_sizes(problem: Problem) -> dict[str, int]:
    """Return the number of columns of F, G and H."""
    return {"F": problem.n_obj, "G": problem.n_ieq_constr, "H": problem.n_eq_constr}


def convert_output_to_points(X: Array, out: dict[str, Any], optimization_config: OptimizationConfig) -> Points:
    """Return the evaluated points for the positions `X` and their output `out`.

    Objectives and constraints come from F, G and H and not from the raw outputs, since a user may have set or
    modified F, G and H.
    """
    metadata = np.fromiter(zip(repeat(out), range(len(X))), object, len(X))
    constraints = to_inequality_constraints(out, optimization_config.equality_tolerance)
    raw_outputs = _extract_raw_outputs(out, optimization_config)
    return Points.from_results(X, out["F"], constraints, metadata, raw_outputs)


def _extract_raw_outputs(out: dict[str, Any], optimization_config: OptimizationConfig) -> Array | None:
    """Return the table of raw outputs, or None if they equal the objectives and the inequality constraints.

    The row of an individual that lacks the named outputs is NaN.
    """
    if not optimization_config.has_named_outputs:
        if not optimization_config.equalities:
            return None
        return np.hstack([out[key][:, :size] for key, size in optimization_config.standard_form_sizes.items()])
    rows = out.get(RAW_OUTPUTS_KEY, [None] * len(out["F"]))
    if isinstance(rows, np.ndarray):
        return rows
    nan_row = np.full(len(optimization_config.output_names), np.nan)
    return np.stack([nan_row if row is None else row for row in rows])


def create_failed_output(problem: Problem, point_count: int) -> dict[str, Any]:
    """Create the output of `point_count` failed evaluations: NaN objectives and infinite constraints."""
    return {
        key: np.full((point_count, size), np.nan if key == "F" else np.inf)
        for key, size in get_output_sizes(problem).items()
    }


def create_failed_points(X: Array, problem: Problem, optimization_config: OptimizationConfig) -> Points:
    return convert_output_to_points(X, create_failed_output(problem, len(X)), optimization_config)


def find_missing_output_key(individual: Individual, problem: Problem) -> str | None:
    """Return the first of "F", "G" and "H" that `individual` lacks or has in the wrong size, or None."""
    for key, size in get_output_sizes(problem).items():
        value = individual.get(key)
        if size and (value is None or np.size(value) != size):
            return key
    return None


def collect_output(pop: Population, problem: Problem) -> dict[str, Any]:
    """Return the output of an evaluated population as `problem.evaluate` would, including additional keys."""
    output_sizes = get_output_sizes(problem)
    for individual in pop:
        if key := find_missing_output_key(individual, problem):
            raise ValueError(
                f"tell() expected {output_sizes[key]} value(s) of {key} for each individual, got "
                f"{individual.get(key)!r:.80}. Evaluate the population first, or use pop.set({key!r}, values). "
                "Omit the individuals whose evaluation failed."
            )
    out: dict[str, Any] = {}
    for key, size in output_sizes.items():
        rows = []
        if size:
            rows = [np.ravel(replace_missing_with_nan(individual.get(key))) for individual in pop]
        out[key] = np.array(rows, dtype=float).reshape(len(pop), size)
    extra_keys = {key for individual in pop for key in individual.data}
    extra_keys.update(key for key in _DERIVATIVE_KEYS if key in pop[0].evaluated)
    for key in extra_keys:
        out[key] = [individual.get(key) for individual in pop]
    return out


def create_population(points: Points, space: SearchSpace) -> Population:
    """Create an evaluated individual for each point, with copies of the outputs in its metadata."""
    individuals = np.empty(len(points), object)
    designs = space.decode(points.X)
    for index, (design, (out, row)) in enumerate(zip(designs, points.metadata)):
        individual = Individual(X=design)
        for key, values in out.items():
            has_rows = isinstance(values, list) or values.ndim  # a scalar applies to all points of its batch
            value = values[row] if has_rows else values
            individual.set(key, value.copy() if isinstance(value, np.ndarray) else value)
        individual.evaluated.update(out)
        individuals[index] = individual
    return individuals.view(Population)


def copy_results_to_metadata(points: Points, problem: Problem) -> Points:
    """Return `points` with their objectives and constraints as the F, G and H of their metadata.

    The two differ if a model has estimated the results, since the metadata holds the measured output.
    """
    split_indices = np.cumsum(list(get_output_sizes(problem).values()))
    results = dict(zip(OUTPUT_KEYS, np.split(points.objectives_and_constraints, split_indices, axis=1)))
    results["H"] = results["H"] + get_equality_tolerance()  # the core's constraint is H - tolerance
    metadata = np.empty(len(points), object)
    for index, (batch_out, row) in enumerate(points.metadata):
        point_out = {}
        for key, values in batch_out.items():
            has_rows = isinstance(values, list) or values.ndim
            point_out[key] = [values[row]] if has_rows else values
        for key, values in results.items():
            point_out[key] = values[[index]]
        if points.cv[index] == 0:
            point_out["CV"] = [np.zeros(1)]  # a noisy equality holds within its noise, not within pymoo's tolerance
        metadata[index] = (point_out, 0)
    return replace(points, metadata=metadata)

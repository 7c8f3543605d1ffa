"""Creates a warm start from a journal, and converts the results in any warm start to a BlackBox's F, G and H."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population

from pymoo_bio.blackbox.definition.equality_scales import MIN_SAMPLE_SIZE, compute_scales_from_magnitudes
from pymoo_bio.blackbox.definition.objectives import BlackBoxOptimizationConfig, create_output_row
from pymoo_bio.blackbox.definition.problem import RETURNED_OUTPUTS_KEY, ProblemDefinition, ReturnedOutputs
from pymoo_bio.blackbox.execution.outcome import describe_shape_error
from pymoo_bio.blackbox.execution.signature import FunctionSignature
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.core.missing_values import to_float_array
from pymoo_bio.core.points import Array, Points
from pymoo_bio.integration.pymoo.warm_start import Evaluated, FailedDesign


def create_warm_start(history: EvaluationHistory, definition: ProblemDefinition) -> Evaluated:
    """Return the valid successes in `history`, with the included failures of any version.

    Each failure has its version's signature if that is known, which a run compares with that of its function.
    """
    is_selected = history.is_valid | (history.is_included & ~history.is_successful)
    records = list(compress(history.average_added_replicates(), is_selected))
    definition.optimization_config.set_equality_scales(history.declared_config.equality_scales)
    out = definition.create_evaluation_output([record.outcome for record in records])

    search_space = definition.search_space
    contents = history.contents
    individual_config = Individual.default_config()
    individuals = []
    failure_by_point = {}
    for row, record in enumerate(records):
        x = search_space.to_pymoo_values(record.point) if search_space.uses_dict_points else np.array(record.point)
        if record.outcome.cause is not None:
            signature = contents.signature if record.version_id == contents.current_version_id else FunctionSignature()
            failure_by_point[repr(record.point)] = FailedDesign(x, signature)
            continue
        failure_by_point.pop(repr(record.point), None)
        individual = Individual(individual_config, X=x, **{key: values[row] for key, values in out.items()})
        individual.evaluated.update("FGH")
        individuals.append(individual)
    # If the function has never succeeded, its failures are not caused by their points.
    failures = list(failure_by_point.values()) if individuals else []
    return Evaluated.from_individuals(individuals, failures)


def infer_equality_scales(
    sampling: object, evaluated_points: Points, config: BlackBoxOptimizationConfig
) -> dict[str, float]:
    """Return the equality scales of the BlackBox that `sampling` comes from, or else estimate them from its results."""
    inherited_scales = {}
    if isinstance(sampling, Population) and RETURNED_OUTPUTS_KEY in sampling[0].data:
        inherited_scales = sampling[0].data[RETURNED_OUTPUTS_KEY].scales
    successes = evaluated_points[evaluated_points.is_successful]
    if len(successes) < MIN_SAMPLE_SIZE or successes.constraints is None:
        return inherited_scales
    # The last constraint columns are H - tolerance for all equalities, followed by -H - tolerance.
    H = successes.constraints[:, -2 * len(config.equalities) :] + config.equality_tolerance
    magnitudes = {
        constraint.name: np.abs(H[:, column]) * constraint.scale
        for column, constraint in enumerate(config.equalities)
        if constraint.name in config.zero_equality_names
    }
    return compute_scales_from_magnitudes(magnitudes) | inherited_scales


def convert_row(row: Mapping[Any, Any], definition: ProblemDefinition) -> dict[str, Array]:
    """Return F, G and H for the function's outputs in `row`. A missing output is NaN.

    `row` has either a key per output, such as "G", or a key per column of the history, such as "G1". The message of a
    ValueError is a clause that the caller completes with the row's number.
    """
    config = definition.optimization_config
    output_keys = [key for key, size in config.output_spec.sizes.items() if size]
    if all(key in row for key in output_keys):
        cells = [row[key] for key in output_keys]
    else:
        cells = [row.get(name) for name in config.output_names]
    arrays = [to_float_array(cell).squeeze() for cell in cells]

    if config.has_named_outputs:
        for name, array in zip(config.output_names, arrays):
            if np.isnan(array).all():
                continue
            if shape_error := describe_shape_error(array.shape, config.output_spec.shape_requirements.get(name, ())):
                raise ValueError(f"its {name!r} {shape_error}")
        raw_outputs = create_output_row([array if array.ndim else array.item() for array in arrays])
    else:
        raw_outputs = np.hstack(arrays)
        if len(raw_outputs) != len(config.output_names):
            raise ValueError(
                f"it must have a number for each of {', '.join(config.output_names)}, got {len(raw_outputs)} value(s)"
            )
    return {key: table[0] for key, table in definition.to_pymoo_outputs(raw_outputs[None]).items()}


def convert_individual(individual: Individual, definition: ProblemDefinition) -> Individual:
    """Return `individual` with the F, G and H of `definition`, since it may come from another problem.

    If it lacks a required output, the returned individual has only X.
    """
    config = definition.optimization_config
    returned_outputs: ReturnedOutputs | None = individual.data.get(RETURNED_OUTPUTS_KEY)
    if returned_outputs is None:  # so its F, G and H are the function's raw outputs
        if not _needs_conversion(individual, definition):
            return individual
        row = individual.data | {key: individual.get(key) for key in "FGH"}
        if config.has_named_outputs and not all(name in row for name in config.output_names):
            return individual  # with the F, G and H that the user has set
    else:
        has_same_conversion = returned_outputs.conversion_key == definition.conversion_key
        if has_same_conversion and returned_outputs.scales == config.equality_scales:
            return individual
        row = returned_outputs.outputs
    with suppress(TypeError, ValueError):
        out = convert_row(row, definition)
        if not any(np.isnan(out[key]).any() for key in "FGH"):
            return Individual(X=individual.X, **out)
    return Individual(X=individual.X)


def _needs_conversion(individual: Individual, definition: ProblemDefinition) -> bool:
    """Return whether `individual` has raw outputs as its F, G and H, and these differ from those of `definition`."""
    config = definition.optimization_config
    if not np.size(individual.F):
        return False
    if config.has_named_outputs:
        return True
    if definition.input_constraint is None:
        return definition.has_output_conversion  # by the scale of an equality
    return np.size(individual.G) == config.standard_form_sizes["G"]  # without the column of the input constraint

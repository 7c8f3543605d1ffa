"""The problem definition of a BlackBox, and the conversion of its function's outputs to pymoo's F, G and H."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio.blackbox.definition.input_constraint import InputConstraint
from pymoo_bio.blackbox.definition.objectives import BlackBoxOptimizationConfig
from pymoo_bio.blackbox.definition.search_space import SearchSpaceSpec, StoredPoint
from pymoo_bio.blackbox.execution.outcome import CallOutcome
from pymoo_bio.core.points import Array
from pymoo_bio.core.space.categorical_labels import OutOfDomainError
from pymoo_bio.integration.pymoo.population import RAW_OUTPUTS_KEY, RESERVED_KEYS

RETURNED_OUTPUTS_KEY = "_returned"
"""The key under which a pymoo individual stores its `ReturnedOutputs`."""

_MULTI_OBJECTIVE_FAILURE_VALUE = 1e100


class NormalizedPoint(NamedTuple):
    """A stored `point`, and whether it is outside the search space or violates the input constraint."""

    point: StoredPoint
    is_excluded: bool


class ReturnedOutputs:
    """The `outputs` that the function returned for an individual.

    `conversion_key` and the equality `scales` identify the conversion that produced the individual's F, G and H.
    """

    __slots__ = ("conversion_key", "outputs", "scales")

    def __init__(self, conversion_key: str, scales: dict[str, float], outputs: dict[str, Any]) -> None:
        self.conversion_key = conversion_key
        self.scales = scales
        self.outputs = outputs


class ProblemDefinition:
    """The search space, the optimization config and the input constraint of a BlackBox.

    With an input constraint, pymoo's G has an additional last column, which makes a design that violates the constraint
    infeasible for pymoo's own algorithms.
    """

    def __init__(
        self,
        search_space: SearchSpaceSpec,
        optimization_config: BlackBoxOptimizationConfig,
        input_constraint: InputConstraint | None,
    ) -> None:
        self.search_space = search_space
        self.optimization_config = optimization_config
        self.input_constraint = input_constraint
        self.pymoo_output_sizes = dict(optimization_config.standard_form_sizes)
        if input_constraint is not None:
            self.pymoo_output_sizes["G"] += 1
        if optimization_config.has_named_outputs:
            self._validate_output_names()

    @cached_property
    def description(self) -> dict[str, Any]:
        """The JSON description by which a journal identifies the problem. Its keys and their order are stored."""
        return {
            "variables": self.search_space.to_description(),
            "sizes": self.optimization_config.output_spec.sizes,
            "marks": self.search_space.compute_option_digests(),
            "ordered": self.search_space.get_ordinal_names(),
            "goals": self.optimization_config.to_description(),
            "has_rule": self.input_constraint is not None,
        }

    @property
    def has_output_conversion(self) -> bool:
        """Whether pymoo's F, G and H differ from the values that the function returns."""
        is_scaled = any(scale != 1 for scale in self.optimization_config.equality_scales.values())
        return self.optimization_config.has_named_outputs or self.input_constraint is not None or is_scaled

    @cached_property
    def conversion_key(self) -> str:
        """A string that is equal for problems that convert their outputs to F, G and H alike, except for the scales."""
        has_input_constraint = self.input_constraint is not None
        return repr([self.optimization_config.to_description(), self.pymoo_output_sizes, has_input_constraint])

    def is_allowed(self, point: StoredPoint) -> bool:
        """Return whether `point` satisfies the input constraint, if there is one."""
        return self.input_constraint is None or self.input_constraint.is_satisfied(point)

    def normalize_point(self, point: StoredPoint) -> NormalizedPoint:
        """Normalize the labels of `point`, which may come from an earlier definition of the problem.

        A point outside the search space is returned unchanged.
        """
        try:
            normalized = self.search_space.normalize_point(point)
        except OutOfDomainError:
            return NormalizedPoint(point, is_excluded=True)
        has_inactive_value = any(new is None and old is not None for new, old in zip(normalized, point))
        if has_inactive_value:
            return NormalizedPoint(point, is_excluded=True)
        return NormalizedPoint(normalized, is_excluded=not self.is_allowed(normalized))

    def to_pymoo_outputs(self, table: Array) -> dict[str, Array]:
        """Convert the raw output `table` of allowed designs to F, G and H. With named outputs, include `table` too."""
        out = self.optimization_config.to_standard_form(table)
        if self.optimization_config.has_named_outputs:
            out[RAW_OUTPUTS_KEY] = table
        if self.input_constraint is not None:
            out["G"] = np.column_stack([out["G"], -np.ones(len(table))])
        return out

    def create_evaluation_output(
        self, outcomes: Sequence[CallOutcome], use_nan_for_failures: bool = True
    ) -> dict[str, Array]:
        """Return the result of `evaluate` for `outcomes`: F, G and H, in which failures rank last, and other outputs.

        Set `use_nan_for_failures` for the algorithms of pymoo-bio, which recognize a failure by NaN in F.
        """
        table = self.optimization_config.create_output_table(outcomes)
        out = self.to_pymoo_outputs(table)
        is_failed = [outcome.cause is not None for outcome in outcomes]
        if any(is_failed):
            out["F"][is_failed] = np.nan if use_nan_for_failures else self._get_worst_objective_value()
            out["G"][is_failed] = np.inf
            out["H"][is_failed] = np.inf
        other_outputs = self._collect_other_outputs(outcomes, table)
        return out | {key: values for key, values in other_outputs.items() if key not in RESERVED_KEYS}

    def _get_worst_objective_value(self) -> float:
        """Return a value of F that pymoo's own algorithms rank last.

        They rank NaN first, and with several objectives their sorting of fronts cannot subtract infinities.
        """
        return _MULTI_OBJECTIVE_FAILURE_VALUE if self.pymoo_output_sizes["F"] > 1 else np.inf

    def _collect_other_outputs(self, outcomes: Sequence[CallOutcome], table: Array) -> dict[str, Array]:
        """Return one array for each named output in `table`, for each extra output, and for the `ReturnedOutputs`."""
        config = self.optimization_config
        outputs = dict(zip(config.output_names, table.T)) if config.has_named_outputs else {}
        extra_keys = dict.fromkeys(key for outcome in outcomes for key in outcome.extras)
        for key in extra_keys:
            outputs[key] = np.fromiter((outcome.extras.get(key) for outcome in outcomes), object, len(outcomes))
        if self.has_output_conversion or config.zero_equality_names:
            returned_outputs = (
                ReturnedOutputs(self.conversion_key, config.equality_scales, outcome.extras | outcome.outputs)
                for outcome in outcomes
            )
            outputs[RETURNED_OUTPUTS_KEY] = np.fromiter(returned_outputs, object, len(outcomes))
        return outputs

    def _validate_output_names(self) -> None:
        """Raise `ValueError` if an output or an objective has the name of a variable or of an element."""
        for name in (*self.optimization_config.output_names, *self.optimization_config.objectives):
            if name in self.search_space.element_types or name in self.search_space.top_level_types:
                raise ValueError(
                    f"{name!r} is the name of a variable and of an output. To constrain a variable, use its bounds or "
                    "`allowed`. To optimize it, return it under another name."
                )

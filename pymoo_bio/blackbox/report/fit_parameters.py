"""`ParameterEstimate`: the parameters of a fit with their standard errors, and warnings about their reliability."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtr, chdtrc, ndtri

from pymoo_bio._utils.blas import limit_blas_threads
from pymoo_bio.blackbox.report.formatting import format_number
from pymoo_bio.blackbox.storage.history import EvaluationHistory, create_variable_columns, import_pandas
from pymoo_bio.core.bayesian.models.local_least_squares import select_local_model
from pymoo_bio.core.bayesian.observations import MAX_OUTPUT_MAGNITUDE
from pymoo_bio.core.bayesian.standard_errors import (
    KNOWN_SIGMA_GROUP,
    ParameterUncertainty,
    estimate_parameter_uncertainty,
)
from pymoo_bio.core.bayesian.transforms.input import UnitCubeTransform
from pymoo_bio.core.bayesian.transforms.log_scale import select_initial_log_scales
from pymoo_bio.core.points import Array

SIGNIFICANCE_LEVEL = 1e-3
"""The p-value below which a misfit is inconsistent with `sigma`, or residuals are autocorrelated."""

_ACTIVE_BOUND_TOLERANCE = 1e-6  # as a fraction of the variable's range
_ACTIVE_CONSTRAINT_TOLERANCE = 1e-2  # relative to the constraint's bound
_MAX_INFORMATIVE_ERROR = 0.25  # as a fraction of the range; a larger standard error adds little to the bounds
_FAILURE_NEIGHBOURHOOD_RADIUS = 0.05  # as a fraction of each range
_MIN_CONTINUOUS_VALUE_COUNT = 50  # a discrete variable with this many values is treated as real
_EQUIVALENT_CHI_SQUARE_INCREASE = 4.0  # which corresponds to 2 standard errors
_MIN_DISTINCT_FIT_DISTANCE = 6.0  # in standard errors
_MAX_NOISE_AUTOCORRELATION = 0.5  # at lag 1; residuals with a higher one are systematic
_EXACT_FIT_TOLERANCE = 1e-8  # of the residual sum of squares, relative to the data's total sum of squares
_FINITE_DIFFERENCE_STEP = 1e-6  # as a fraction of the range
_RESUME_HINT = "Resume the run of Menagerie with a larger budget."


class ChiSquarePValues(NamedTuple):
    """The probabilities of a smaller and of a larger misfit than the observed one, if `sigma` is correct."""

    lower_tail: float
    upper_tail: float


class ParameterEstimate:
    """The variables of a history's best fit, which for a front is the design with the smallest misfit.

    Attributes
    ----------
    rows, raw_outputs
        The rows of the best fit in the history, and their mean outputs.
    has_sigma
        Whether each residual has a known standard deviation.
    covariance
        A matrix with a row per variable. It is NaN where it is unknown, and infinite on the diagonal for a variable
        that the data do not determine.
    warning_messages
        The reasons why standard errors are missing or unreliable.
    predicted_improvement
        The predicted decrease of the misfit in one more Gauss-Newton step: 0 after convergence, and NaN if unknown.
    """

    def __init__(self, history: EvaluationHistory) -> None:
        config = history.declared_config
        if not config.fit_data:
            raise TypeError('This BlackBox has no fit data. Pass fit, as in fit={"current": amperes}.')
        if not history.best_design_rows:
            raise ValueError("No feasible design has been evaluated yet. Run minimize, or add results, first.")
        self._history = history
        self.rows = history.best_design_rows[0]
        self.variable_names = list(history.variables)
        self.raw_outputs = history.compute_mean_raw_outputs(self.rows)

        box = history.space.box
        cube = UnitCubeTransform(box, select_initial_log_scales(box, config))
        self._cube = cube
        self._cube_to_variable_index = np.flatnonzero(box.n_values > 1)  # the cube omits constant variables
        [self._best_u] = cube.encode(history.encode_rows(self.rows[:1]))
        is_active = cube.find_active_variables(self._best_u)
        is_ordered = is_active & ~cube.is_categorical & ~cube.is_in_permutation & (cube.n_values > 2)
        self._is_free = is_ordered & ~cube.is_in_group & (cube.n_values >= _MIN_CONTINUOUS_VALUE_COUNT)
        self._free_indices = self._cube_to_variable_index[self._is_free]
        self._fixed_indices = self._cube_to_variable_index[is_ordered & ~self._is_free]

        self._residuals = config.compute_residuals(self.raw_outputs)
        self.misfit = float(self._residuals @ self._residuals)
        self.degrees_of_freedom = len(self._residuals) - len(self._free_indices)
        datasets = config.fit_data.values()
        groups = [index if data.sigma is None else KNOWN_SIGMA_GROUP for index, data in enumerate(datasets)]
        self._residual_groups = np.repeat(groups, [data.is_measured.sum() for data in datasets])
        self.has_sigma = self._residual_groups == KNOWN_SIGMA_GROUP

        self.covariance = np.full((len(self.variable_names), len(self.variable_names)), np.nan)
        self.warning_messages: list[str] = []
        self.predicted_improvement = math.nan
        if self._is_free.any():
            with np.errstate(all="ignore"), limit_blas_threads():
                self._estimate_covariance()

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def is_at_bound(self) -> Array:
        """A mask of the active, ordered variables that are at a bound."""
        cube = self._cube
        bound_distances = np.minimum(self._best_u - cube.lower, cube.upper - self._best_u)
        is_active = cube.find_active_variables(self._best_u)
        is_at_bound = np.zeros(len(self.variable_names), bool)
        is_at_bound[self._cube_to_variable_index] = (bound_distances <= _ACTIVE_BOUND_TOLERANCE) & is_active
        return is_at_bound & [
            not variable.variable_type.is_categorical for variable in self._history.variables.values()
        ]

    @property
    def p_values(self) -> ChiSquarePValues | None:
        """The chi-square test of the misfit, or None if an output lacks `sigma` or there is no degree of freedom."""
        if not self.has_sigma.all() or self.degrees_of_freedom < 1:
            return None
        return ChiSquarePValues(
            lower_tail=float(chdtr(self.degrees_of_freedom, self.misfit)),
            upper_tail=float(chdtrc(self.degrees_of_freedom, self.misfit)),
        )

    @property
    def is_possibly_constrained(self) -> bool:
        """Whether the best fit has an active constraint or a failure nearby, or there is an input constraint."""
        history = self._history
        failed_U = self._cube.encode(history.encode_rows(np.flatnonzero(~history.is_successful & history.is_valid)))
        failure_distances = np.abs(failed_U - self._best_u).max(axis=1, initial=0)
        is_near_failure = (failure_distances < _FAILURE_NEIGHBOURHOOD_RADIUS).any()
        has_active_constraint = (history.constraint_values[self.rows] > -_ACTIVE_CONSTRAINT_TOLERANCE).any()
        return bool(is_near_failure or has_active_constraint or history.has_input_constraint)

    def create_parameter_table(self) -> Any:
        """Return the DataFrame of `BlackBox.parameters`."""
        history = self._history
        variable_columns = create_variable_columns([history.records[self.rows[0]].point], history.variables)
        columns = {
            "value": [cells[0] for cells in variable_columns.values()],
            "error": self.standard_errors,
            "at_bound": self.is_at_bound,
        }
        pandas = import_pandas()
        return pandas.DataFrame(columns, index=pandas.Index(self.variable_names, name="variable"))

    def create_covariance_table(self) -> Any:
        """Return the DataFrame of `BlackBox.covariance`."""
        return import_pandas().DataFrame(self.covariance, index=self.variable_names, columns=self.variable_names)

    def _estimate_covariance(self) -> None:
        """Set `covariance`, `predicted_improvement` and `warning_messages`."""
        uncertainty = self._estimate_uncertainty()
        if uncertainty is None or uncertainty.has_uncertain_jacobian.all():
            self.warning_messages.append(
                "Too few evaluations lie near the best fit to estimate standard errors, or the evaluations are too "
                f"noisy. {_RESUME_HINT}"
            )
        elif uncertainty.has_converged:
            self.predicted_improvement = 0.0
            self._set_covariance(uncertainty)
            self.warning_messages += self._generate_warnings(uncertainty)
        else:
            self.predicted_improvement = uncertainty.predicted_improvement
            self.warning_messages.append(self._describe_nonconvergence())

    def _estimate_uncertainty(self) -> ParameterUncertainty | None:
        """Return the uncertainty in the unit cube, or None if there are too few designs.

        It is estimated from the nearest designs that differ from the best fit only in free variables.
        """
        history = self._history
        is_best_unverified = history.is_unverified[self.rows[0]]
        designs = [
            rows
            for rows in history.design_rows
            if np.isfinite(history.objective_values[rows, 0]).all()
            and history.is_unverified[rows[0]] == is_best_unverified
        ]
        offsets = self._cube.encode(history.encode_rows(rows[0] for rows in designs)) - self._best_u
        distances = np.where(offsets[:, ~self._is_free].any(axis=1), np.inf, np.linalg.norm(offsets, axis=1))
        nearest_indices = np.argsort(distances, kind="stable")[: np.isfinite(distances).sum()]
        if len(nearest_indices) <= self._is_free.sum():
            return None

        def compute_residuals(neighbour_ranks: Array) -> Array:
            residuals = [
                history.declared_config.compute_residuals(history.compute_mean_raw_outputs(designs[index]))
                for index in nearest_indices[neighbour_ranks]
            ]
            return np.array(residuals).clip(-MAX_OUTPUT_MAGNITUDE, MAX_OUTPUT_MAGNITUDE)

        U = self._best_u + offsets[nearest_indices]
        local_model = select_local_model(self._cube, U, compute_residuals, self._is_free)
        return estimate_parameter_uncertainty(local_model, self._cube, self._is_free, self._residual_groups)

    def _set_covariance(self, uncertainty: ParameterUncertainty) -> None:
        """Set `covariance` by converting that of `uncertainty` from the unit cube to the variables' units."""
        derivatives = self._compute_value_derivatives()
        is_unknown = (
            uncertainty.is_unidentifiable | uncertainty.has_uncertain_jacobian | uncertainty.has_unknown_variance
        )
        derivatives[is_unknown] = np.nan
        free_block = np.ix_(self._free_indices, self._free_indices)
        self.covariance[free_block] = uncertainty.covariance * np.outer(derivatives, derivatives)
        unidentifiable_indices = self._free_indices[uncertainty.is_unidentifiable]
        self.covariance[unidentifiable_indices, unidentifiable_indices] = np.inf

    def _compute_value_derivatives(self) -> Array:
        """Return the derivative of each free variable's value with respect to its coordinate in the unit cube."""
        cube = self._cube
        steps = self._is_free * np.maximum(cube.min_spacings, _FINITE_DIFFERENCE_STEP)
        U = cube.snap((self._best_u + np.outer([1, -1], steps)).clip(cube.lower, cube.upper))
        points = self._history.decode_points(cube.decode(U))
        values = np.array([[point[index] for index in self._free_indices] for point in points], float)
        return (values[0] - values[1]) / (U[0] - U[1])[self._is_free]

    def _generate_warnings(self, uncertainty: ParameterUncertainty) -> Iterator[str]:
        """Yield the warnings about the standard errors of a converged fit."""
        has_estimate = ~uncertainty.is_unidentifiable & ~uncertainty.has_uncertain_jacobian
        has_large_error = has_estimate & (np.diag(uncertainty.covariance) > _MAX_INFORMATIVE_ERROR**2)
        masks_by_template = {
            "The data do not determine {}. Fix some of these variables, or add data.": uncertainty.is_unidentifiable,
            "The data hardly determine {}, since the standard error is a large fraction of the range.": has_large_error,
            f"The evaluations near the best fit do not show how well the data determine {{}}. {_RESUME_HINT}": (
                uncertainty.has_uncertain_jacobian
            ),
            "The standard errors of {} need sigma, since the residuals have no variance from which to estimate it.": (
                uncertainty.has_unknown_variance
            ),
            "The best fit has {} at a bound, where standard errors are only approximate.": (
                self.is_at_bound[self._free_indices]
            ),
        }
        for template, mask in masks_by_template.items():
            if mask.any():
                yield template.format(self._join_variable_names(self._free_indices[mask]))
        if len(self._fixed_indices):
            yield (
                f"The standard errors treat {self._join_variable_names(self._fixed_indices)} as known. To include the "
                "uncertainty of a variable, declare it as a real variable with unequal bounds."
            )
        evaluation_number = self._find_distant_equivalent_fit(uncertainty)
        if evaluation_number is not None:
            yield (
                f"Evaluation {evaluation_number:,} fits about as well, but is many standard errors away. The standard "
                "errors are valid only near the best fit, which may be one of several local minima."
            )
        for name in self._find_autocorrelated_outputs():
            yield (
                f"The residuals of {name} form a pattern (they are autocorrelated). The fit may be a local minimum, "
                "or the model may be incomplete. The standard errors assume independent residuals, and so are too "
                "small."
            )
        if self.p_values and self.p_values.upper_tail < SIGNIFICANCE_LEVEL:
            yield (
                f"The misfit is {format_number(self.misfit, 3)}, but sigma explains about "
                f"{self.degrees_of_freedom:,}. The fit may be a local minimum, or the model or sigma may be wrong. The "
                "standard errors are based on sigma, and so are too small."
            )

    def _join_variable_names(self, indices: Array) -> str:
        return ", ".join(self.variable_names[index] for index in indices)

    def _find_distant_equivalent_fit(self, uncertainty: ParameterUncertainty) -> int | None:
        """Return the number of an evaluation that has nearly the smallest misfit, but is many standard errors away."""
        history = self._history
        variance = 1.0 if self.has_sigma.all() else self.misfit / max(self.degrees_of_freedom, 1)
        max_misfit = self.misfit + _EQUIVALENT_CHI_SQUARE_INCREASE * variance
        rows = np.flatnonzero(history.is_feasible & (history.objective_values[:, 0] <= max_misfit))
        offsets = (self._cube.encode(history.encode_rows(rows)) - self._best_u)[:, self._is_free]
        has_finite_error = np.isfinite(self.standard_errors[self._free_indices])
        is_large_offset = np.square(offsets) > _MIN_DISTINCT_FIT_DISTANCE**2 * np.diag(uncertainty.covariance)
        distant_rows = rows[is_large_offset[:, has_finite_error].any(axis=1)]
        return int(history.evaluation_numbers[distant_rows[0]]) if len(distant_rows) else None

    def _find_autocorrelated_outputs(self) -> Iterator[str]:
        """Yield the outputs without `sigma` whose residuals have a far higher lag-1 autocorrelation than noise has."""
        for group, (name, data) in enumerate(self._history.declared_config.fit_data.items()):
            residuals = self._residuals[self._residual_groups == group]
            residual_sum_of_squares = residuals @ residuals
            total_sum_of_squares = np.nansum(np.square(data.values - np.nanmean(data.values)))
            if residual_sum_of_squares > _EXACT_FIT_TOLERANCE * total_sum_of_squares:
                autocorrelation = residuals[1:] @ residuals[:-1] / residual_sum_of_squares
                critical_value = -ndtri(SIGNIFICANCE_LEVEL) / np.sqrt(len(residuals))
                if autocorrelation > max(_MAX_NOISE_AUTOCORRELATION, critical_value):
                    yield name

    def _describe_nonconvergence(self) -> str:
        if self.is_possibly_constrained:
            return (
                "A constraint or a failure region restricts the fit, or the run has not converged, so there are no "
                "standard errors."
            )
        return f"The run has not converged, so there are no standard errors. {_RESUME_HINT}"

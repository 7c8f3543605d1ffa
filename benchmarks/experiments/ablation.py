"""Variants of Menagerie in which one feature of the Bayesian optimizer is disabled.

Pass one to bio-bench as, for example, benchmarks/experiments/ablation.py:NoLocalSteps.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import cache
from typing import Any, ClassVar
from unittest import mock

import numpy as np
from pymoo.core.result import Result

from pymoo_bio import Menagerie
from pymoo_bio.core.bayesian.config import GaussianProcessConfig
from pymoo_bio.core.bayesian.models.gp import (
    LINEAR,
    QUADRATIC,
    HyperparameterPrior,
    _create_hyperparameter_bounds,
    _create_prior,
)
from pymoo_bio.core.bayesian.models.model_list import ModelList
from pymoo_bio.core.bayesian.observations import Observations
from pymoo_bio.core.bayesian.training_set import ObservationGroups
from pymoo_bio.core.bayesian.transforms.outcome import IDENTITY_WARP
from pymoo_bio.core.points import Array

_TREND_INDICES = [LINEAR, QUADRATIC]


class _AblatedMenagerie(Menagerie):
    """Menagerie with some attributes of `pymoo_bio.core.bayesian` patched during a run."""

    patched_attributes: ClassVar[Mapping[str, object]]
    """The replacement of each attribute, by its dotted path within that package."""

    def run(self) -> Result:
        with ExitStack() as stack:
            for path, replacement in self.patched_attributes.items():
                stack.enter_context(mock.patch(f"pymoo_bio.core.bayesian.{path}", replacement))
            return super().run()


def _create_bounds_without_trend(n_var: int) -> Array:
    """Create hyperparameter bounds that fix the linear and quadratic variances at their minimum."""
    bounds = _create_hyperparameter_bounds(n_var).copy()
    bounds[:, _TREND_INDICES] = np.log(GaussianProcessConfig.min_variance)
    return bounds


def _create_prior_without_trend(n_var: int, is_noisy: bool) -> HyperparameterPrior:
    """Create a hyperparameter prior that centres the linear and quadratic variances on their minimum."""
    prior = _create_prior(n_var, is_noisy)
    mean = prior.mean.copy()
    mean[_TREND_INDICES] = np.log(GaussianProcessConfig.min_variance)
    return prior._replace(mean=mean)


def _create_models_without_failures(
    observations: Observations, observation_groups: ObservationGroups, *args: Any
) -> ModelList:
    return ModelList(observations, observation_groups.filter_rows(observations.is_successful), *args)


class NoLocalSteps(_AblatedMenagerie):
    """`TregoStrategy` takes only global steps."""

    patched_attributes: ClassVar = {"strategies.trego.TregoStrategy._plan_local_steps": lambda *_: 0}


class NoTransforms(_AblatedMenagerie):
    """The scalar outputs are modelled without warps."""

    patched_attributes: ClassVar = {
        "models.model_list.OBJECTIVE_WARPS": (IDENTITY_WARP,),
        "models.model_list.CONSTRAINT_WARPS": (IDENTITY_WARP,),
    }


class NoTrend(_AblatedMenagerie):
    """The GP kernels have no linear or quadratic term."""

    patched_attributes: ClassVar = {
        "models.gp._create_hyperparameter_bounds": cache(_create_bounds_without_trend),
        "models.gp._create_prior": cache(_create_prior_without_trend),
    }


class NoFailureModel(_AblatedMenagerie):
    """`GlobalStep` and `TrustRegionStep` do not model the region in which evaluations fail."""

    patched_attributes: ClassVar = {
        "strategies.global_step.ModelList": _create_models_without_failures,
        "strategies.local_step.ModelList": _create_models_without_failures,
    }

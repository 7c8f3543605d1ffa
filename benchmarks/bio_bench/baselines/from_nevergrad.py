"""Runs nevergrad's optimizers in a study. Importing this module does not import nevergrad."""

import difflib
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from bio_bench.baselines.base import compute_feasibility_first_loss
from bio_bench.exceptions import StudyError
from bio_bench.recorder import BudgetedProblem, RunRecorder
from pymoo_bio._utils.deferred_annotations import get_signature
from pymoo_bio.core.parameters import reject_unknown_arguments
from pymoo_bio.core.points import compute_total_violation


def is_optimizer(obj: object) -> bool:
    """Return whether `obj` is a subclass of nevergrad's `Optimizer` or an instance of its `ConfiguredOptimizer`."""
    if inspect.isclass(obj):
        return _has_nevergrad_base(obj, "Optimizer")
    return _has_nevergrad_base(type(obj), "ConfiguredOptimizer")


def configure_optimizer(name: str, options: dict[str, Any]) -> Any:
    """Return a factory of the optimizer `name` in nevergrad's registry, configured with `options`."""
    import nevergrad as ng

    from nevergrad_bio.registry import ConfiguredSwarm

    if name not in ng.optimizers.registry:
        close_matches = difflib.get_close_matches(name, ng.optimizers.registry, n=3)
        hint = f" Did you mean {' or '.join(close_matches)}?" if close_matches else ""
        raise StudyError(f"nevergrad has no optimizer {name!r}.{hint} See ng.optimizers.registry.")
    optimizer = ng.optimizers.registry[name]
    if not options:
        return optimizer
    if isinstance(optimizer, ConfiguredSwarm):
        return optimizer.with_options(**options)
    if inspect.isclass(optimizer):
        option_names = list(get_signature(optimizer).parameters)[3:]  # after parametrization, budget and num_workers
        reject_unknown_arguments(name, options, option_names)
        return partial(optimizer, **options)
    reject_unknown_arguments(name, options, optimizer.config())
    return type(optimizer)(**(optimizer.config() | options))


def run_nevergrad(recorder: RunRecorder, seed: int, optimizer_factory: Any) -> None:
    """Run a nevergrad optimizer with one worker.

    Its initial value is random, since the default one is the optimum of many test problems.
    """
    from nevergrad.optimization.base import Optimizer

    from nevergrad_bio import PymooFunction

    function = PymooFunction(BudgetedProblem(recorder), read_rounding=True)
    function.parametrization.random_state = np.random.RandomState(seed)
    with _patch_metamodel_float():
        optimizer = optimizer_factory(function.parametrization.sample(), budget=int(recorder.budget), num_workers=1)
        # The base class's `tell` adds a penalty that many optimizers never read, and that is 0 for a negative loss.
        handles_violations = type(optimizer).tell is not Optimizer.tell
        while recorder.remaining_budget:
            candidate = optimizer.ask()
            loss, violations = function.evaluate(candidate.value)
            if violations is None or handles_violations:
                optimizer.tell(candidate, loss, violations)
            else:
                cv = compute_total_violation(violations[None])[0]
                optimizer.tell(candidate, compute_feasibility_first_loss(loss, cv).tolist())


def _has_nevergrad_base(cls: type, base_name: str) -> bool:
    """Return whether `cls` derives from nevergrad's class `base_name`, by name, so that nevergrad is not imported."""
    return any(base.__module__ == "nevergrad.optimization.base" and base.__name__ == base_name for base in cls.__mro__)


@contextmanager
def _patch_metamodel_float() -> Iterator[None]:
    """Make nevergrad's metamodel work with NumPy 2.4 within the block.

    It calls float() on an array with one element, which NumPy rejects. So `float` is shadowed in that module only.
    """
    from nevergrad.optimization import metamodel

    metamodel.float = lambda value: float(np.asarray(value).item())
    try:
        yield
    finally:
        del metamodel.float

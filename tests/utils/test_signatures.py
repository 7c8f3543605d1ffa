"""Tests that overrides keep their framework's signatures, and that users' annotations may have undefined names."""

import annotationlib
import importlib
import inspect
import pkgutil
from dataclasses import dataclass
from inspect import Parameter
from typing import TYPE_CHECKING

import pytest
import scipy.optimize
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.optimize import minimize

import nevergrad_bio
from bio_bench import compare
from pymoo_bio import DBO, SDARO, BlackBox, Search, algorithm_of, method_of, setting
from tests.helpers.common import SEED, RecordingProblem, shifted_sphere

if TYPE_CHECKING:
    from collections.abc import Iterator

    from numpy.typing import NDArray

FRAMEWORKS = ("pymoo", "nevergrad", "optuna")


def iterate_classes(package_name):
    package = importlib.import_module(package_name)
    for _, module_name, _ in pkgutil.walk_packages(package.__path__, f"{package_name}."):
        if not module_name.endswith("__main__"):
            for member in vars(importlib.import_module(module_name)).values():
                if isinstance(member, type) and member.__module__ == module_name:
                    yield member


def iterate_overrides(cls):
    """Yield each method that `cls` overrides in a framework's class, with the overridden one."""
    framework_bases = [base for base in cls.__mro__ if base.__module__.partition(".")[0] in FRAMEWORKS]
    for name, method in vars(cls).items():
        overridden = next((vars(base)[name] for base in framework_bases if name in vars(base)), None)
        if name != "__init__" and inspect.isfunction(method) and inspect.isfunction(overridden):
            yield method, overridden


def get_parameter_names(function, category):
    """Return the names of the parameters of `function` in a `category`, such as `Parameter.KEYWORD_ONLY`."""
    signature = inspect.signature(function, annotation_format=annotationlib.Format.STRING)
    return [name for name, parameter in signature.parameters.items() if parameter.kind == category]


def is_compatible(method, overridden):
    """Return whether `method` has the positional parameters of `overridden`, and accepts its other arguments."""
    positional_names = get_parameter_names(method, Parameter.POSITIONAL_OR_KEYWORD)
    if positional_names != get_parameter_names(overridden, Parameter.POSITIONAL_OR_KEYWORD):
        return False
    for category in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
        if get_parameter_names(overridden, category) and not get_parameter_names(method, category):
            return False
    if get_parameter_names(method, Parameter.VAR_KEYWORD):
        return True
    keyword_names = {*positional_names, *get_parameter_names(method, Parameter.KEYWORD_ONLY)}
    return keyword_names.issuperset(get_parameter_names(overridden, Parameter.KEYWORD_ONLY))


@pytest.mark.parametrize("package_name", ["pymoo_bio", "nevergrad_bio", "problems", "bio_bench"])
def test_overrides_keep_framework_signatures(package_name):
    overrides = [pair for cls in iterate_classes(package_name) for pair in iterate_overrides(cls)]
    assert overrides
    incompatible_methods = [method for method, overridden in overrides if not is_compatible(method, overridden)]
    assert [method.__qualname__ for method in incompatible_methods] == []


@pytest.mark.parametrize("workers", [1, 2])
def test_blackbox_accepts_undefined_annotations(workers):
    def compute_cost(x: NDArray, depth: int = 1, *, offset: float = 2.0) -> NDArray:
        return compute_cost(x, 0) if depth else x.sum() + offset

    def is_allowed(x: NDArray) -> bool:
        return x[0] > 0.1

    problem = BlackBox(compute_cost, [(0, 1)] * 2, allowed=is_allowed, workers=workers)
    result = minimize(problem, SDARO(4), ("n_eval", 8), seed=SEED)
    assert result.F[0] == result.X.sum() + 2


def test_scipy_callback_accepts_undefined_annotations():
    points = []

    def record_point(x: NDArray) -> None:
        points.append(x)

    method = method_of(SDARO(4, seed=SEED))
    result = scipy.optimize.minimize(
        shifted_sphere, [0, 0], method=method, callback=record_point, options={"maxfev": 8}
    )
    assert (points[-1] == result.x).all()


def test_subclass_check_accepts_undefined_annotations():
    with pytest.raises(TypeError, match="iterate has no effect"):

        class Variant(DBO):
            def iterate(self, progress: float) -> Iterator[NDArray]: ...


@pytest.mark.parametrize("jobs", [1, 2])
def test_search_and_study_accept_undefined_annotations(jobs):
    @dataclass(kw_only=True, eq=False)
    class AnnotatedSearch(Search):
        weights: NDArray | None = setting(None, "Unused.")

        def iterate(self, progress: float) -> Iterator[NDArray]:
            yield from self.keep_better(self.rng.normal(self.pop.X))

    class AnnotatedDE(DE):
        def __init__(self, pop_size: int | NDArray = 10, **kwargs):
            super().__init__(pop_size=pop_size, **kwargs)

    def create_problem(n_var: int | NDArray = 2):
        return RecordingProblem(n_var=n_var)

    assert "weights : NDArray or None" in algorithm_of(AnnotatedSearch).__doc__
    optimizer = nevergrad_bio.registry.ConfiguredSwarm(AnnotatedSearch)(2, budget=5)
    assert optimizer.minimize(shifted_sphere).loss >= 0
    runs = compare([AnnotatedSearch, AnnotatedDE], create_problem, dim=3, budget=20, runs=1, jobs=jobs)
    assert (runs["error"] == "").all()
    assert len(runs) == 2

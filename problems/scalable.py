"""The scalable functions of the suites `classic` and `basic`, with optional shift and rotation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import scalable_formulas
from .base import MAX_VARIABLES, Array, BenchmarkProblem, NoisyBenchmarkProblem, validate_problem_option

_MAX_ROTATED_VARIABLES = 10_000  # the rotation matrix has shape (n_var, n_var)
YAO_SOURCE = "Yao, Liu and Lin (1999), Evolutionary programming made faster, IEEE Trans. Evol. Comput. 3(2)"
_GUO_SOURCE = "As used by Guo and Li (2024), Computer Systems and Applications 33(8)"
_DU_SOURCE = "As used by Du et al. (2025), J. Beijing Univ. Aeronautics and Astronautics 51(6)"


class ScalableProblemSpec(NamedTuple):
    """A scalable function on [-`bound`, `bound`] in each variable.

    Its optimum is at `best_x` in every coordinate, with the value `n_var * best_f_per_variable`.
    """

    formula: Callable[[Array], Array]
    bound: float
    source: str
    best_x: float = 0.0
    best_f_per_variable: float = 0.0
    min_n_var: int = 1


PROBLEM_SPECS = {
    "classic/f1": ScalableProblemSpec(scalable_formulas.sphere, 100, YAO_SOURCE),
    "classic/f2": ScalableProblemSpec(scalable_formulas.schwefel_2_22, 10, YAO_SOURCE),
    "classic/f3": ScalableProblemSpec(scalable_formulas.schwefel_1_2, 100, YAO_SOURCE),
    "classic/f4": ScalableProblemSpec(scalable_formulas.schwefel_2_21, 100, YAO_SOURCE),
    "classic/f5": ScalableProblemSpec(scalable_formulas.rosenbrock, 30, YAO_SOURCE, 1.0, min_n_var=2),
    "classic/f6": ScalableProblemSpec(scalable_formulas.step, 100, YAO_SOURCE),
    "classic/f7": ScalableProblemSpec(scalable_formulas.quartic, 1.28, YAO_SOURCE),
    "classic/f8": ScalableProblemSpec(
        scalable_formulas.schwefel_2_26, 500, YAO_SOURCE, 420.968746359982, -418.9828872724338
    ),
    "classic/f9": ScalableProblemSpec(scalable_formulas.rastrigin, 5.12, YAO_SOURCE),
    "classic/f10": ScalableProblemSpec(scalable_formulas.ackley, 32, YAO_SOURCE),
    "classic/f11": ScalableProblemSpec(scalable_formulas.griewank, 600, YAO_SOURCE),
    "classic/f12": ScalableProblemSpec(scalable_formulas.penalized_1, 50, YAO_SOURCE, -1.0),
    "classic/f13": ScalableProblemSpec(scalable_formulas.penalized_2, 50, YAO_SOURCE, 1.0),
    "basic/sphere": ScalableProblemSpec(scalable_formulas.sphere, 5.12, _GUO_SOURCE),
    "basic/smooth_step": ScalableProblemSpec(scalable_formulas.smooth_step, 100, _DU_SOURCE, -0.5),
    "basic/schaffer": ScalableProblemSpec(scalable_formulas.schaffer, 100, _GUO_SOURCE, min_n_var=2),
    "basic/bent_cigar": ScalableProblemSpec(scalable_formulas.bent_cigar, 100, _GUO_SOURCE),
    "basic/sum_of_different_powers": ScalableProblemSpec(scalable_formulas.sum_of_different_powers, 100, _GUO_SOURCE),
    "basic/zakharov": ScalableProblemSpec(scalable_formulas.zakharov, 100, _GUO_SOURCE),
    "basic/discus": ScalableProblemSpec(scalable_formulas.discus, 100, _GUO_SOURCE),
    "basic/rastrigin": ScalableProblemSpec(scalable_formulas.rastrigin, 100, _GUO_SOURCE),
    "basic/ackley": ScalableProblemSpec(scalable_formulas.ackley, 100, _GUO_SOURCE),
    "basic/levy": ScalableProblemSpec(scalable_formulas.levy, 100, _GUO_SOURCE, 1.0),
    "basic/griewank": ScalableProblemSpec(scalable_formulas.griewank, 100, _GUO_SOURCE),
}


class ScalableProblem(BenchmarkProblem):
    """A test function of any dimension, which may be shifted and rotated.

    Its value is ``f(rotation @ (x - shifted_optimum) + original_optimum)``. `shift` and `rotate` are the seeds of the
    shifted optimum and of the rotation matrix. None disables the respective transform.
    """

    def __init__(self, name: str, n_var: int = 30, shift: int | None = None, rotate: int | None = None) -> None:
        spec = PROBLEM_SPECS[name]
        max_n_var = MAX_VARIABLES if rotate is None else _MAX_ROTATED_VARIABLES
        n_var = validate_problem_option(name, "n_var", n_var, minimum=spec.min_n_var, maximum=max_n_var)

        best_x: Array = np.full(n_var, spec.best_x)
        if shift is not None:
            shift = validate_problem_option(name, "shift (a seed)", shift, minimum=0)
            rng = np.random.default_rng([shift, 0])
            best_x = spec.bound * rng.uniform(-0.8, 0.8, n_var)

        self.rotation = None
        if rotate is not None:
            rotate = validate_problem_option(name, "rotate (a seed)", rotate, minimum=0)
            rng = np.random.default_rng([rotate, 1])
            Q, R = np.linalg.qr(rng.standard_normal((n_var, n_var)))
            self.rotation = Q * np.sign(np.diag(R))  # the signs make it uniformly (Haar) distributed

        self._spec = spec
        self._is_transformed = shift is not None or rotate is not None
        best_f = spec.best_f_per_variable * n_var
        super().__init__(name, spec.source, best_x, best_f, xl=-spec.bound, xu=spec.bound)

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        if self._is_transformed:
            X = X - self._best_x
            if self.rotation is not None:
                X = X @ self.rotation.T
            X = X + self._spec.best_x
        return {"F": self._spec.formula(X)}


class NoisyScalableProblem(ScalableProblem, NoisyBenchmarkProblem):
    """A scalable function with additive uniform noise in [0, 1), which `seed` determines."""

    def __init__(
        self, name: str, n_var: int = 30, shift: int | None = None, rotate: int | None = None, seed: int = 0
    ) -> None:
        super().__init__(name, n_var, shift, rotate)
        self.reseed(seed)

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        return {"F": super().compute_outputs(X)["F"] + self._noise_rng.random(len(X))}

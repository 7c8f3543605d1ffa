"""CEC 2006: pymoo's G1 to G24, corrected where they differ from the organizers' reference implementation."""

from typing import Any

import numpy as np
from pymoo.problems.single import g as pymoo_g

from .base import Array, BenchmarkProblem

_SOURCE = "Liang et al. (2006), Problem definitions and evaluation criteria for the CEC 2006 special session"

# The best-known values of the technical report, with an equality tolerance of 1e-4.
# The point of g20 is infeasible, and no feasible one is known.
BEST_VALUES = {
    "cec2006/g01": -15.0,
    "cec2006/g02": -0.8036191042,
    "cec2006/g03": -1.0005001,
    "cec2006/g04": -30665.5386717834,
    "cec2006/g05": 5126.4967140071,
    "cec2006/g06": -6961.8138755802,
    "cec2006/g07": 24.3062090681,
    "cec2006/g08": -0.0958250415,
    "cec2006/g09": 680.6300573745,
    "cec2006/g10": 7049.2480205286,
    "cec2006/g11": 0.7499,
    "cec2006/g12": -1.0,
    "cec2006/g13": 0.053941514,
    "cec2006/g14": -47.7648884595,
    "cec2006/g15": 961.7150222899,
    "cec2006/g16": -1.9051552586,
    "cec2006/g17": 8853.5396748064,
    "cec2006/g18": -0.8660254038,
    "cec2006/g19": 32.6555929502,
    "cec2006/g20": 0.2049794002,
    "cec2006/g21": 193.72451007,
    "cec2006/g22": 236.430975504,
    "cec2006/g23": -400.0551,
    "cec2006/g24": -5.5080132716,
}

# The best-known points of the technical report, where pymoo's are different or have fewer digits.
_BEST_POINTS = {
    "g03": [
        0.3162435764728307, 0.31624357741433834, 0.3162435780123459, 0.3162435756640179, 0.31624357820552607,
        0.3162435773885507, 0.3162435754729495, 0.31624357716488394, 0.3162435781559203, 0.3162435761473749,
    ],
    "g05": [
        679.9451482970287, 1026.066976000047, 0.11887636909441043, -0.39623348521517826,
    ],
    "g08": [
        1.227971352607526, 4.245373366122749,
    ],
    "g10": [
        579.3066850179796, 1359.970678079356, 5109.970657431333, 182.01769963061534, 295.6011737027468,
        217.98230036938463, 286.4165259278685, 395.60117370274673,
    ],
    "g11": [
        -0.7070360700371706, 0.5000000043336068,
    ],
    "g13": [
        -1.71714224003, 1.59572124049468, 1.8272502406271, -0.763659881912867, -0.76365986736498,
    ],
    "g16": [
        705.1745370700905, 68.6, 102.89999999999999, 282.3249315936603, 37.58411642580548,
    ],
    "g18": [
        -0.6577761924279432, -0.15341877348243854, 0.32341387167524094, -0.9462576116513044, -0.6577761943767989,
        -0.7532134346326914, 0.32341387412357697, -0.34646294796233174, 0.5997946628521754,
    ],
    "g20": [
        1.2858234349852809e-18, 4.834603025261307e-34, 0.0, 0.0, 6.3045992966078185e-18, 7.571925262011451e-34,
        5.033506983728404e-34, 9.28268079616618e-34, 0.0, 1.7672338452554736e-17, 3.556861018229657e-34,
        2.9941385008347135e-34, 0.15814337633758083, 2.2960177416169983e-19, 1.0610693861104295e-18,
        1.319683443195064e-18, 0.5309025250442095, 0.0, 2.8914831025777353e-18, 3.3489212618066616e-18, 0.0,
        0.3109999741515773, 5.4124466631783356e-05, 4.849931652469596e-16,
    ],
    "g23": [
        0.005100000000002595, 99.99470000000005, 0, 99.99990000000005, 0.00010000000002708609,
        2.7570068338958454e-14, 99.99999999999996, 200.0, 0.01000001000001,
    ],
}  # fmt: skip


class Cec2006Problem(BenchmarkProblem):
    """A constrained problem of the CEC 2006 competition, with the best-known point and value of its report."""

    official_budget = 500_000

    def __init__(self, name: str) -> None:
        self._short_name = name.split("/")[1]
        number = int(self._short_name[1:])
        self._pymoo_problem = getattr(pymoo_g, f"G{number}")()
        if self._short_name == "g11":  # pymoo declares its equality as an inequality
            n_ieq_constr = 0
            n_eq_constr = 1
        else:
            n_ieq_constr = self._pymoo_problem.n_ieq_constr
            n_eq_constr = self._pymoo_problem.n_eq_constr
        best_x = _BEST_POINTS.get(self._short_name)
        if best_x is None:
            best_x = self._pymoo_problem.pareto_set()[0]
        super().__init__(
            name,
            _SOURCE,
            best_x,
            BEST_VALUES[name],
            n_ieq_constr=n_ieq_constr,
            n_eq_constr=n_eq_constr,
            xl=self._pymoo_problem.xl,
            xu=self._pymoo_problem.xu,
        )

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        if self._short_name == "g12":
            return _compute_g12_outputs(X)
        outputs: dict[str, Any] = {}
        self._pymoo_problem._evaluate(X, outputs)
        for key, value in outputs.items():
            if isinstance(value, list):
                outputs[key] = np.column_stack(value)
        if self._short_name == "g04":
            outputs["G"] = outputs["G"][:, [1, 0, 3, 2, 5, 4]]  # the order of the technical report
        elif self._short_name == "g11":
            outputs["H"] = outputs.pop("G")
        elif self._short_name == "g17":
            outputs["F"] = _compute_g17_objective(X, outputs["H"])
        return outputs


def _compute_g12_outputs(X: Array) -> dict[str, Array]:
    # Rounding gives the centre of the nearest of the 729 spheres, whereas pymoo loops over all of them.
    offsets = X - np.clip(np.rint(X), 1, 9)
    return {"F": ((X - 5) ** 2).sum(axis=1) / 100 - 1, "G": (offsets**2).sum(axis=1) - 0.0625}


def _compute_g17_objective(X: Array, H: Array) -> Array:
    # The reference implementation applies the rates to x + h instead of x, and the published optimum assumes that.
    first_rate = np.where(X[:, 0] < 300, 30, 31)
    second_rate = 28 + (X[:, 1] >= 100) + (X[:, 1] >= 200)
    return first_rate * (X[:, 0] + H[:, 0]) + second_rate * (X[:, 1] + H[:, 1])

"""Problems whose outputs are curves: the fits of `calibration`, and the designs of `worst_case`."""

import json
from pathlib import Path
from typing import Any

from . import dynamics, instruments, minimax_designs

BEST_KNOWN_PATH = Path(__file__).with_name("best_known.json")

PROBLEM_SPECS = {f"calibration/{spec.simulate.__name__}": spec for spec in (*dynamics.SPECS, *instruments.SPECS)}
PROBLEM_SPECS |= {f"worst_case/{spec.simulate.__name__}": spec for spec in minimax_designs.SPECS}


def build_curve_problem(name: str) -> Any:
    from .problem import CurveProblem  # deferred, since pymoo_bio is slow to import

    best_known_by_name = json.loads(BEST_KNOWN_PATH.read_text(encoding="utf-8"))
    return CurveProblem(name, PROBLEM_SPECS[name], best_known_by_name.get(name, {}))

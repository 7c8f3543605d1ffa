"""Tests of the digest by which a journal identifies a run's settings and its input constraint (`allowed`)."""

import sys

import numpy as np
import pytest

from pymoo_bio import Epsilon
from pymoo_bio._utils.fingerprint import compute_fingerprint

LIMIT = 3
requires_python_315 = pytest.mark.skipif(sys.version_info < (3, 15), reason="new in Python 3.15")


# The source of this function is part of an expected digest, so it must not be edited.
def is_allowed(width, margin=0.5):
    return width + margin < LIMIT


def test_digests_equal_those_in_released_journals():
    settings = {"pop_size": None, "constraint_handling": Epsilon(), "without": ("cmaes",)}
    run_description = [["Menagerie", "NoRepair"], 1, settings, [2, np.arange(2.0), {"x": 0.5}]]
    assert compute_fingerprint(run_description) == "80170dc5e4d3348a"
    assert compute_fingerprint(['{"variables": []}', is_allowed]) == "f31ed715a56567b2"


def test_globals_are_hashed_in_order_of_first_use():
    namespace = {"__name__": "constraints", **dict(zip("abcdefgh", range(8)))}
    function = eval("lambda: a + b + c + d + e + f + g + h", namespace)
    source = repr((function.__code__.co_code, function.__code__.co_names, []))
    assert compute_fingerprint(function) == compute_fingerprint([source, *range(8), None])


def compile_constraint(preamble):
    namespace = {"__name__": "constraints"}
    exec(f"{preamble}\ndef is_allowed(x): return x < LIMITS['x']", namespace)
    return namespace["is_allowed"]


@requires_python_315
def test_digest_depends_on_items_of_frozendict():
    original, redefined, edited = (compile_constraint(f"LIMITS = frozendict(x={limit})") for limit in (1, 1, 2))
    assert compute_fingerprint(redefined) == compute_fingerprint(original)
    assert compute_fingerprint(edited) != compute_fingerprint(original)


@requires_python_315
def test_lazy_import_is_hashed_as_its_target(tmp_path, monkeypatch):
    (tmp_path / "lazy_limits.py").write_text("LIMITS = frozendict(x=1)")
    monkeypatch.syspath_prepend(tmp_path)
    lazy_constraint = compile_constraint("lazy from lazy_limits import LIMITS")
    eager_constraint = compile_constraint("LIMITS = frozendict(x=1)")
    assert compute_fingerprint(lazy_constraint) == compute_fingerprint(eager_constraint)

"""Tests of change detection for a function that is edited between runs, and of options with similar labels."""

import importlib
import sys
import types
import warnings
from unittest import mock

import numpy as np
import pytest
from pymoo.optimize import minimize

from bio_bench import report
from pymoo_bio import ARO, BlackBox, Menagerie
from pymoo_bio.blackbox.execution import in_process
from pymoo_bio.exceptions import InputWarning, JournalError, OutdatedResultsWarning
from tests.helpers.common import SEED

VARIABLES = {"x": (0, 1)}
CELL_IMPORTS = "import dataclasses, functools, logging, pathlib, threading\nimport numpy as np, pandas as pd\n"

# Each source defines `f`. VALUE is a placeholder for the number that a test edits.
EDITABLE_SOURCES = {
    "code": "def f(x): return x + VALUE",
    "bound method": "class M:\n def run(self, x): return x + VALUE\nf = M().run",
    "attribute": "class M:\n def run(self, x): return x + self.k\nm = M(); m.k = VALUE; f = m.run",
    "slots": "class M:\n __slots__ = 'k'\n def run(self, x): return x + self.k\nm = M(); m.k = VALUE; f = m.run",
    "call": "class M:\n def __call__(self, x): return x + VALUE\nf = M()",
    "property": "class M:\n k = property(lambda self: VALUE)\nm = M()\ndef f(x): return x + m.k",
    "comprehension": "K = VALUE\ndef f(x): return sum([x * K for _ in range(2)])",
    "dict": "C = {'k': {'j': [VALUE]}}\ndef f(x): return x + C['k']['j'][0]",
    "dataclass": "@dataclasses.dataclass\nclass C:\n k: float\nc = C(VALUE)\ndef f(x): return x + c.k",
    "class": "class C:\n k = VALUE\ndef f(x): return x + C.k",
    "lru_cache": "@functools.lru_cache\ndef g(): return VALUE\ndef f(x): return x + g()",
    "vectorize": "g = np.vectorize(lambda x: x + VALUE)\ndef f(x): return float(g(x))",
    "keyword-only": "def f(x, *, k=VALUE): return x + k",
    "path": "f = functools.partial(lambda x, mesh: x, mesh=pathlib.Path('meshVALUE'))",
    "table": "f = functools.partial(lambda x, table: x, table=pd.DataFrame({'k': [VALUE], 'name': ['a']}))",
    "array": "A = np.zeros(5000); A[2500] = VALUE\ndef f(x): return x + A.sum()",
    "interpolator": "from scipy.interpolate import interp1d\ng = interp1d([0, 1], [0, VALUE])\ndef f(x): return g(x)",
    "mask": "A = np.ma.masked_equal([1, 2], VALUE)\ndef f(x): return x + A.sum()",
    "chain": "import collections\nC = collections.ChainMap({'k': VALUE})\ndef f(x): return x + C['k']",
    "set of pairs": "S = {(0, VALUE)}\ndef f(x): return x + len(S)",
    "cyclic dict": "C = {'k': VALUE}; C['self'] = C\ndef f(x): return x + C['k']",
    "empty cell": "def outer():\n def f(x): return VALUE if x < 9 else later\n return f\n later = 0\nf = outer()",
    "deep helper": "def g0(): return VALUE\n"
    + "".join(f"def g{n + 1}(): return g{n}()\n" for n in range(12))
    + "def f(x): return g12()",
}
if sys.version_info >= (3, 15):
    EDITABLE_SOURCES["frozendict"] = "C = frozendict(k=VALUE)\ndef f(x): return x + C['k']"
    EDITABLE_SOURCES["lazy import"] = "lazy import missing, colorsys\ndef f(x): return x + VALUE * colorsys.ONE_THIRD"

# Each source defines an `f` that modifies its own state, such as a log. That must not be detected as an edit.
STATEFUL_SOURCES = {
    "list": "log = []\ndef f(x):\n log.append(x)\n return x",
    "counter": "n = 0\ndef f(x):\n global n\n n += 1\n return x",
    "dict": "s = {'n': 0}\ndef f(x):\n s['n'] += 1\n return x",
    "cache": "cache = {}\ndef f(x):\n cache[x] = x\n return x",
    "attribute": "class M:\n n = 0\n def __call__(self, x):\n  self.n += 1\n  return x\nf = M()",
    "closure": "def outer():\n n = 0\n def f(x):\n  nonlocal n\n  n += 1\n  return x\n return f\nf = outer()",
    "library": "g, lock = np.random.default_rng(), threading.Lock()\ndef f(x):\n with lock: return x + 0 * g.random()",
}


def execute_cell(source):
    """Execute `source` like a notebook cell, and return its namespace."""
    namespace = {"__name__": "__main__"}
    exec(CELL_IMPORTS + source, namespace)
    return namespace


def count_rows(problem):
    return len(problem.history()) + len(problem.history(outdated=True))


def count_verification_calls(function, journal_path):
    """Evaluate five designs, and return the number of calls whose results were not stored."""
    with BlackBox(function, VARIABLES, journal=journal_path) as problem, warnings.catch_warnings():
        warnings.simplefilter("ignore", OutdatedResultsWarning)
        with mock.patch.object(in_process, "call_function", wraps=in_process.call_function) as call_spy:
            previous_row_count = count_rows(problem)
            problem.evaluate([{"x": x} for x in np.linspace(0.1, 0.9, 5)])
        new_row_count = count_rows(problem) - previous_row_count
        return call_spy.call_count - new_row_count


@pytest.fixture
def journal_path(tmp_path):
    return tmp_path / "journal.sqlite"


@pytest.mark.parametrize("source", EDITABLE_SOURCES.values(), ids=EDITABLE_SOURCES)
def test_edit_triggers_thorough_verification_and_same_definition_does_not(source, journal_path):
    original, redefined, edited = (execute_cell(source.replace("VALUE", value))["f"] for value in ("1", "1", "2"))
    assert count_verification_calls(original, journal_path) == 0
    assert count_verification_calls(redefined, journal_path) == 1
    assert count_verification_calls(edited, journal_path) >= 4


@pytest.mark.parametrize("source", STATEFUL_SOURCES.values(), ids=STATEFUL_SOURCES)
def test_state_modified_by_function_does_not_trigger_thorough_verification(source, journal_path):
    function = execute_cell(source)["f"]
    assert [count_verification_calls(function, journal_path) for _ in range(3)] == [0, 1, 1]


def test_run_is_not_repeated_when_function_modifies_its_data():
    namespace = execute_cell(
        "log, buffer = [], np.zeros(1)\ndef f(x):\n list.append(log, x); buffer.fill(x)\n return x"
    )
    problem = BlackBox(namespace["f"], VARIABLES)
    for _ in range(2):
        minimize(problem, ARO(), ("n_eval", 30), seed=SEED)
        problem.evaluate({"x": 0.5})
    assert len(namespace["log"]) == 31 + 3  # one verification follows each of the first three steps


def test_comments_docstrings_and_line_numbers_do_not_trigger_thorough_verification(journal_path):
    original = execute_cell("def f(x): return x + 1")["f"]
    documented = execute_cell('\n\ndef f(x):\n "Mass."\n # in kg\n return x + 1')["f"]
    assert count_verification_calls(original, journal_path) == 0
    assert count_verification_calls(documented, journal_path) == 1


def test_edit_is_detected_in_user_module_named_problems(tmp_path, journal_path, monkeypatch):
    def create_function(offset):
        module = types.ModuleType("problems")
        module.__file__ = str(tmp_path / "problems.py")
        monkeypatch.setitem(sys.modules, "problems", module)
        exec(f"def f(x): return x + {offset}", vars(module))
        return module.f

    assert count_verification_calls(create_function(1), journal_path) <= 1
    assert count_verification_calls(create_function(1), journal_path) <= 1
    assert count_verification_calls(create_function(2), journal_path) > 1


@pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.OutdatedResultsWarning")
@pytest.mark.parametrize("worker_count", [1, 2])
def test_second_run_uses_reassigned_globals(worker_count, tmp_path, monkeypatch):
    module_name = f"settings{worker_count}"
    (tmp_path / f"{module_name}.py").write_text("OFFSET = 0")
    monkeypatch.syspath_prepend(tmp_path)
    namespace = execute_cell(
        f"import {module_name} as settings\nTARGET = 0.2\ndef f(x): return (x - TARGET) ** 2 + settings.OFFSET"
    )
    with BlackBox(namespace["f"], VARIABLES, workers=worker_count) as problem:
        result = minimize(problem, Menagerie(), ("n_eval", 30), seed=SEED)
        assert result.X["x"] == pytest.approx(0.2, abs=0.01)
        namespace["TARGET"] = 0.8
        importlib.import_module(module_name).OFFSET = 5
        result = minimize(problem, Menagerie(), ("n_eval", 30), seed=SEED)
        assert result.X["x"] == pytest.approx(0.8, abs=0.01)
        assert result.F[0] == pytest.approx(5, abs=0.01)
        assert problem.evaluated().get("F").min() >= 5


class Material:
    def __init__(self, density):
        self.density = density


def compute_option_cost(option):
    if isinstance(option, Material):
        return option.density
    if callable(option):
        return option()
    return len(repr(option))


SIMILAR_OPTIONS = {"objects": [Material(8), Material(2)], "lambdas": [lambda: 8, lambda: 2], "text": ["1", 1]}


@pytest.mark.parametrize("options", SIMILAR_OPTIONS.values(), ids=SIMILAR_OPTIONS)
def test_journal_distinguishes_options_with_similar_labels(options, tmp_path, journal_path):
    def create_problem(options):
        variables = VARIABLES | {"option": options}
        return BlackBox(lambda x, option: x + compute_option_cost(option), variables, journal=journal_path)

    rows = [{"x": 0.0, "option": option} for option in options]
    costs = [compute_option_cost(option) for option in options]
    with create_problem(options) as problem:
        result = minimize(problem, ARO(sampling=rows), ("n_eval", 2), seed=SEED)
    assert result.F[0] == costs[1] < costs[0]
    assert problem.history()["option"].nunique() == 2
    assert len(report(journal_path)) == 2
    assert f"F = {result.F[0]:.7g}" in (tmp_path / "journal-report.html").read_text()
    with warnings.catch_warnings(), create_problem(options) as problem:
        warnings.simplefilter("error")
        assert problem.evaluate(rows).ravel().tolist() == costs
    if options == SIMILAR_OPTIONS["text"]:  # their labels differ in type, so their order is irrelevant
        assert create_problem(options[::-1]).history().equals(problem.history())
    else:
        for changed_options in (options[::-1], options[1:]):
            with pytest.raises(JournalError, match="written for other variables"):
                create_problem(changed_options)


def test_reopening_journal_warns_about_indistinguishable_options(journal_path):
    with BlackBox(lambda option: 0, {"option": [object(), object()]}, journal=journal_path) as problem:
        problem.evaluate(np.array([[0]]))
        problem.close()
        with pytest.warns(InputWarning, match="cannot distinguish the options of 'option'"):
            problem.evaluate(np.array([[0]]))

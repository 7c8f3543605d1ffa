"""Tests of `suggest`, `pending` and `add`: file formats, and the matching of results to pending designs."""

import datetime
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pymoo.core.variable import Binary
from pymoo.optimize import minimize
from scipy.spatial.distance import pdist

from pymoo_bio import BlackBox, Log, Menagerie, Only, Stepped
from pymoo_bio.blackbox.table_import.sheet import MAX_BYTES
from pymoo_bio.exceptions import InputWarning, TableError
from tests.helpers.common import SEED, is_true_for_seeds

VARIABLES = {
    "temperature": (20, 90),
    "dose": Log(0.001, 10),
    "hours": Stepped(0.5, 8, 0.5),
    "solvent": ["water", "\u00e9ther", "None"],
    "stirred": Binary(),
    "speed": Only(range(100, 2001, 100), stirred=True),
}
HEADER = ["temperature", "dose", "hours", "solvent", "stirred", "speed", "yield"]
ROWS = [
    ["45.5", "0.125", "1.5", "water", "True", "1200", "61.25"],
    ["45.5", "0.125", "1.5", "water", "True", "1200", "61.25"],
    ["80", "1.234", "8", "\u00e9ther", "False", "", "-3.5"],
    ["20", "1e-3", "0.5", "None", "True", "100", "failed"],
    ["33.3", "2.5", "2", "water", "False", "", ""],
]


def create_problem(variables=VARIABLES, **options):
    return BlackBox(None, variables, **{"maximize": "yield"} | options)


def format_csv(rows=ROWS, header=HEADER, delimiter=",", line_ending="\n", format_cell=str):
    return "".join(delimiter.join(map(format_cell, row)) + line_ending for row in [header, *rows])


def use_decimal_comma(cell):
    return cell.replace(".", ",")


def add_csv(content, tmp_path, problem=None):
    """Write `content` to a.csv and add it to `problem`, by default a new one. Return the problem."""
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    if problem is None:
        problem = create_problem()
    problem.add(tmp_path / "a.csv")
    return problem


def test_add_stores_results_replicates_failure_and_pending_design_once(tmp_path):
    problem = add_csv(format_csv(), tmp_path)
    for _ in range(2):
        history = problem.history()
        assert history["yield"].tolist() == pytest.approx([61.25, 61.25, -3.5, np.nan], nan_ok=True)
        assert history.loc[3, HEADER[:5]].tolist() == [80, 1.234, 8, "\u00e9ther", False]
        assert history["failure"].tolist() == ["", "", "", "Marked as failed"]
        assert history["solvent"][4] == "None"
        assert problem.pending()["temperature"].tolist() == [33.3]
        assert problem.best().index.tolist() == [1, 2]
        add_csv(format_csv(), tmp_path, problem)
    problem.add(problem.history())
    assert len(add_csv(format_csv([*ROWS, ROWS[0]]), tmp_path, problem).history()) == 5


CSV_VARIANTS = {
    "semicolons and decimal commas": format_csv(delimiter=";", format_cell=use_decimal_comma, line_ending="\r\n"),
    "quoted decimal commas": format_csv(format_cell=lambda cell: f'"{use_decimal_comma(cell)}"'),
    "semicolons and decimal points": format_csv(delimiter=";"),
    "decimal commas in last column only": format_csv(
        [[*row[:-1], use_decimal_comma(row[-1])] for row in ROWS], delimiter=";"
    ),
    "tabs in UTF-16": format_csv(delimiter="\t").encode("utf-16"),
    "UTF-16 without BOM": format_csv().encode("utf-16-le"),
    "cp1252": format_csv().encode("cp1252"),
    "UTF-8 with BOM": format_csv().encode("utf-8-sig"),
    "title rows": "sep=,\nYield; second week, by temperature\n\n" + format_csv(),
    "empty rows": format_csv(line_ending="\r,,,,,,\r\r"),
    "upper case": format_csv(format_cell=str.upper),
    "spaces": format_csv(format_cell=lambda cell: f" {cell}\u00a0 "),
    "extra columns": format_csv([["7", *row, '"a, b\nc"'] for row in ROWS], ["", *HEADER, "notes"]),
    "reversed columns": format_csv([row[::-1] for row in ROWS], HEADER[::-1]),
    "failure flag column": format_csv(
        [[*row[:-1], row[-1].replace("failed", ""), "yes" if "failed" in row else ""] for row in ROWS],
        [*HEADER, "Failed"],
    ),
    "Unicode minus and thousands separator": format_csv(
        format_cell=lambda cell: cell.replace("-3.5", "\u22123.5").replace("1200", "1 200")
    ),
    "extra column named Failure": format_csv(
        [[*row, "ductile" if row[-1] else ""] for row in ROWS], [*HEADER, "Failure"]
    ),
    "decomposed accents": format_csv().replace("\u00e9", "e\u0301"),
}


def assert_same_journal(problem, expected):
    pd.testing.assert_frame_equal(problem.history().loc[:, :"seconds"], expected.history(), check_exact=True)
    pd.testing.assert_frame_equal(problem.pending(), expected.pending(), check_exact=True)


@pytest.mark.parametrize("variant", CSV_VARIANTS)
def test_csv_variants_give_same_journal(variant, tmp_path):
    assert_same_journal(add_csv(CSV_VARIANTS[variant], tmp_path), add_csv(format_csv(), tmp_path))


def test_workbook_dataframe_and_dicts_give_same_journal_as_csv(tmp_path):
    expected = add_csv(format_csv(), tmp_path)
    table = pd.read_csv(tmp_path / "a.csv", keep_default_na=False, na_values=[""])
    with pd.ExcelWriter(tmp_path / "a.xlsx") as workbook:
        pd.DataFrame({"notes": ["none"]}).to_excel(workbook, sheet_name="first")
        table.to_excel(workbook, sheet_name="data", startrow=3)
    for data in (str(tmp_path / "a.xlsx"), table, table.convert_dtypes(), table.to_dict("records")):
        problem = create_problem()
        problem.add(data)
        assert_same_journal(problem, expected)
    table.assign(**{"yield": "#DIV/0!"}).to_excel(tmp_path / "b.xlsx")
    with pytest.raises(TableError, match="row 2, column 'yield': '#DIV/0!' is not a number"):
        create_problem().add(tmp_path / "b.xlsx")
    table.astype(object).assign(dose=[1, datetime.date(2026, 5, 1), 1, 1, 1]).to_excel(tmp_path / "b.xlsx", startrow=3)
    with pytest.raises(TableError, match=r"row 6, column 'dose'.*date"):
        create_problem().add(tmp_path / "b.xlsx")


def format_csv_with_cell(column, cell):
    """Return the default file with `cell` in `column` of row 4."""
    rows = [list(row) for row in ROWS]
    rows[2][HEADER.index(column)] = cell
    return format_csv(rows)


INVALID_FILES = {
    "row 4, column 'solvent': 'watter' is not among": format_csv_with_cell("solvent", "watter"),
    "row 4, column 'temperature': The cell is empty": format_csv_with_cell("temperature", ""),
    "row 4, column 'yield': '45%' is not a number": format_csv_with_cell("yield", "45%"),
    "row 4, column 'stirred': 'often' is not a Boolean value": format_csv_with_cell("stirred", "often"),
    "row 4, column 8: the row has more cells": format_csv_with_cell("yield", "3,5"),
    "row 2, column 'yield': '1,234' could be 1.234 or 1234": format_csv([[*ROWS[2][:-1], '"1,234"']]),
    "row 2, column 'yield': '1.234' could be": format_csv([["45,5", "2", *ROWS[2][2:-1], "1.234"]], delimiter=";"),
    "row 2, column 8: the row has more": format_csv([[*ROWS[2][:-1], "3", "5"]], [*HEADER, ""]),
    "no column 'yield'": format_csv(header=[*HEADER[:-1], "yeild"]),
    "column 'dose' is ambiguous": format_csv([[*row, "1"] for row in ROWS], [*HEADER, "dose"]),
    "quotation mark is not closed": format_csv([[*row, '"5'] for row in ROWS[:1]] + ROWS, [*HEADER, "notes"]),
    "is empty": "",
    "Cannot read": b"PK\x03\x04 and no more",
    "is neither a workbook nor text": b"\x81\x8d\xff",
}


@pytest.mark.parametrize("message", INVALID_FILES)
def test_add_reports_invalid_file_and_stores_nothing(message, tmp_path):
    problem = create_problem()
    with pytest.raises(TableError, match=re.escape(message)):
        add_csv(INVALID_FILES[message], tmp_path, problem)
    assert problem.history().empty
    assert problem.pending().empty


def test_add_rejects_file_above_size_limit(tmp_path):
    with pytest.raises(TableError, match="limit of 100,000 rows and 20 MB"):
        add_csv(b"\n" * (MAX_BYTES + 1), tmp_path)
    with pytest.raises(TableError, match="limit of 100,000 rows"):
        add_csv("x,yield\n" + "1,2\n" * 100_001, tmp_path, create_problem({"x": (0, 1)}))


@pytest.mark.parametrize("noisy", [True, False])
def test_suggestions_are_distinct_from_one_another_and_from_pending_designs(noisy):
    problem = create_problem({"a": (0, 1), "b": (0, 1)}, allowed=lambda a, b: a + b < 1.5)
    for _ in range(4):
        designs = pd.concat(
            [problem.suggest(n, seed=SEED, noisy=noisy, budget=None if noisy else 20) for n in (3, 2)],
            ignore_index=True,
        )
        assert len(designs) == 5
        assert designs["yield"].isna().all()
        assert designs.equals(problem.pending())
        assert pdist(designs[["a", "b"]], "chebyshev").min() > (0.008 if noisy else 8e-5)
        assert (designs["a"] + designs["b"] < 1.5).all()
        problem.add(designs.assign(**{"yield": -((designs["a"] - 0.3) ** 2) - (designs["b"] - 0.6) ** 2}))
        assert problem.pending().empty
    assert problem.best()["yield"].item() > -2e-3


@pytest.mark.parametrize("noisy", [True, False])
@pytest.mark.parametrize("rows", [[], [{"a": 1.5, "b": 0.2, "u": 1, "v": 2}]], ids=["pending", "out of bounds"])
def test_multi_objective_suggest_works_without_results_in_bounds(rows, noisy):
    problem = BlackBox(None, {"a": (0, 1), "b": (0, 1)}, minimize=["u", "v"])
    if rows:
        with pytest.warns(InputWarning, match="outside the search space"):
            problem.add(rows)
    designs = pd.concat([problem.suggest(2, seed=SEED, noisy=noisy) for _ in range(2)])[["a", "b"]]
    assert len(designs.drop_duplicates()) == 4
    assert designs.stack().between(0, 1).all()


def test_suggest_exhausts_small_space_before_repeating_design():
    problem = create_problem({"a": ["x", "y"], "b": range(3)})
    problem.add(problem.suggest(4, seed=SEED).assign(**{"yield": [1, 2, 3, 4]}))
    with pytest.raises(ValueError, match="Only 2 design"):
        problem.suggest(3, noisy=False)
    assert len(pd.concat([problem.history(), problem.suggest(3)])[["a", "b"]].drop_duplicates()) == 6
    assert len(problem.pending()) == 3


def test_rounded_rows_resolve_their_pending_designs(tmp_path):
    problem = create_problem(VARIABLES | {"temperature": (20.04, 90)})
    problem.add([dict(zip(HEADER, [20.04, 0.1, 1, "water", False, None, None]))])
    problem.suggest(4, seed=SEED)
    suggestions = problem.pending()
    rounded = suggestions.assign(
        temperature=suggestions["temperature"].round(), dose=suggestions["dose"].map("{:.2g}".format)
    )
    problem.add(rounded)
    assert problem.pending().equals(suggestions)
    problem.add(rounded.assign(**{"yield": [1, 2, 3, 4, None]}))
    problem.add(suggestions)
    assert problem.pending()["temperature"].tolist() == [suggestions["temperature"][4]]
    assert problem.history()["temperature"].tolist() == [20.04, *rounded["temperature"][1:4]]


def test_round_number_does_not_resolve_other_design_and_replicates_stay_pending():
    problem = create_problem({"x": (20, 90)})
    rows = [{"x": 60, "yield": 41}, {"X": 64, "Yield": None}, {"x": 60, "yield": None}, {"x": 60, "yield": None}]
    for _ in range(2):
        problem.add(rows)
        assert problem.pending()["x"].tolist() == [64, 60, 60]
        assert len(problem.history()) == 1
    with pytest.warns(InputWarning, match="Row 1 equals a stored evaluation"):
        problem.add(rows[:1])
    problem.add({"x": [60, 60, 64], "yield": [41, 41, "cancelled"]})
    assert problem.pending()["x"].tolist() == [60]
    assert problem.history()["yield"].tolist() == [41, 41]


def test_variable_bounds_resolve_ambiguous_decimal_separator(tmp_path):
    problem = add_csv(
        "x;step;yield\n2.937;1;41\n", tmp_path, create_problem({"x": (0, 10), "step": Stepped(0.25, 2, 0.25)})
    )
    with pytest.warns(InputWarning, match="is interpreted as 0.75"):
        problem.add([{"x": 1, "step": 0.8, "yield": 1}])
    assert problem.history()[["x", "step"]].to_numpy().tolist() == [[2.937, 1], [1, 0.75]]


def test_out_of_bounds_results_inform_suggestions_but_are_not_best():
    problem = create_problem({"x": (0, 1)})
    rows = [{"x": x, "yield": -((x - 0.8) ** 2)} for x in (0.1, 1.1, 1.2, 1.3, -0.2, 1.45)]
    with pytest.warns(InputWarning, match=r"5 design\(s\) outside the search space.*row 2, column 'x'"):
        problem.add(rows)
    assert problem.best()["x"].item() == 0.1
    assert (problem.suggest(2, seed=SEED, noisy=False)["x"] - 0.8).abs().min() < 0.08


@pytest.mark.filterwarnings("ignore:.*outside the search space")
@pytest.mark.parametrize(
    ("heat", "measured_range"),
    [
        ((70, 130), (40, 69)),
        ((70, 70), (40, 100)),
        ((70, 72), (20, 60)),
        (range(70, 80), (50, 69)),
        (range(70, 71), (40, 69)),
    ],
    ids=["shifted", "fixed", "distant", "integer", "fixed integer"],
)
def test_suggest_uses_results_that_are_all_out_of_bounds(heat, measured_range):
    def compute_loss(table):
        return 150 * (table["a"] - 0.7) ** 2 + 150 * (table["b"] - 0.3) ** 2 + 0.002 * (table["heat"] - 70) ** 2

    def is_successful(seed):
        rng = np.random.default_rng(seed)
        problem = create_problem({"heat": heat, "a": (0, 1), "b": (0, 1)})
        table = pd.DataFrame({"heat": rng.integers(*measured_range, 30), "a": rng.random(30), "b": rng.random(30)})
        problem.add(table.assign(**{"yield": rng.normal(0, 0.5, 30) - compute_loss(table)}))
        designs = problem.suggest(4, seed=seed)
        assert designs["heat"].between(min(heat), max(heat)).all()
        return compute_loss(designs).median() < 8  # Random designs have a median of about 35.

    assert is_true_for_seeds(is_successful, min_successes=3, seed_count=4)


def test_run_resolves_pending_designs_that_it_evaluates():
    problem = BlackBox(lambda x, rate: x * rate, {"x": (0, 1), "rate": Log(0.1, 10)})
    designs = problem.suggest(5, seed=SEED)
    minimize(problem, Menagerie(sampling=designs[:4].drop(columns="F")), ("n_eval", 6), seed=SEED)
    assert problem.pending().equals(designs[4:].reset_index(drop=True))


@pytest.mark.parametrize(
    ("old_variable", "new_variable"),
    [(["a", "b"], ["a"]), (Stepped(0.1, 2, 0.1), Stepped(0.25, 2, 0.25)), (Only((0, 1), on=1), Only((0, 1), on=0))],
    ids=["option", "steps", "condition"],
)
def test_pending_designs_outside_current_search_space_can_be_cancelled(old_variable, new_variable, tmp_path):
    create_problem({"x": (0, 1), "on": [0, 1], "c": old_variable}, journal=tmp_path / "j").suggest(8, seed=SEED)
    problem = create_problem({"x": (0, 1), "on": [0, 1], "c": new_variable}, journal=tmp_path / "j")
    add_csv(problem.pending().assign(**{"yield": "cancelled"}).to_csv(), tmp_path, problem)
    assert problem.pending().empty


@pytest.mark.parametrize("results", [[1, 2, "cancelled"], ["cancelled"] * 3])
def test_old_table_does_not_cancel_newer_suggestion(results):
    problem = create_problem({"x": [1, 2, 3]})
    old_table = problem.suggest(3, seed=SEED).assign(**{"yield": results})
    problem.add(old_table)
    new_suggestion = problem.suggest(1, seed=SEED)
    with pytest.warns(InputWarning, match="repeats an earlier cancellation"):
        problem.add(old_table)
    assert problem.pending().equals(new_suggestion)
    problem.add(pd.concat([old_table, new_suggestion.assign(**{"yield": "cancelled"})]))
    assert problem.pending().empty


def test_rounded_rows_match_their_designs_among_2000_pending():
    rng = np.random.default_rng(SEED)
    problem = create_problem({"a": (0, 10), "b": (0, 1), "rate": Log(1e-3, 1e3)})
    designs = pd.DataFrame(
        {"a": rng.uniform(0, 10, 2000), "b": rng.random(2000), "rate": 10 ** rng.uniform(-3, 3, 2000)}
    )
    problem.add(designs.assign(**{"yield": None}))
    rounded = designs[5:].round({"a": 0, "b": 4}).assign(rate=designs["rate"].map("{:.2g}".format))
    problem.add(rounded.assign(**{"yield": 1}))
    assert problem.pending()["b"].tolist() == designs["b"][:5].tolist()


def test_noisy_ask_tell_approaches_optimum_in_seven_rounds():
    def is_successful(seed):
        problem = create_problem({"a": (0, 1), "b": (0, 1), "c": (0, 1)})
        rng = np.random.default_rng(seed)
        for _ in range(7):
            designs = problem.suggest(4, seed=seed)
            errors = ((designs[["a", "b", "c"]] - [0.2, 0.7, 0.4]) ** 2).sum(axis=1)
            problem.add(designs.assign(**{"yield": 0.005 * rng.standard_normal(4) - errors}))
        return ((problem.best()[["a", "b", "c"]] - [0.2, 0.7, 0.4]) ** 2).sum(axis=1).max() < 0.012

    assert is_true_for_seeds(is_successful, min_successes=2, seed_count=3)


def test_another_process_can_add_to_journal_between_calls(tmp_path):
    problem = create_problem({"x": (0, 1)}, journal=tmp_path / "j")
    problem.suggest(2, seed=SEED).assign(**{"yield": [1, 2]}).to_csv(tmp_path / "a.csv", index=False)
    script = 'import pymoo_bio; pymoo_bio.BlackBox(None, {"x": (0, 1)}, maximize="yield", journal="j").add("a.csv")'
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert problem.best()["yield"].item() == 2
    assert problem.pending().empty


def test_invalid_arguments_and_run_without_function_are_rejected():
    problem = create_problem()
    for arguments in ({"n": 0}, {"n": 2.5}, {"seed": -1}, {"budget": "9"}, {"noisy": "no"}):
        with pytest.raises((TypeError, ValueError), match=f"^{next(iter(arguments))} must be"):
            problem.suggest(**arguments)
    with pytest.raises(TypeError, match="must be a DataFrame"):
        problem.add(np.zeros((2, 7)))
    with pytest.raises(TypeError, match=r"function=None.*suggest"):
        minimize(problem, Menagerie(), ("n_eval", 5))


@pytest.mark.filterwarnings("ignore:.*outside the search space")
@pytest.mark.parametrize("dose", [0, -1])
def test_suggest_handles_nonpositive_value_below_positive_bounds(dose):
    problem = create_problem({"dose": (5, 1000), "y": (0, 1)})
    problem.add([{"dose": dose, "y": 0.5, "yield": -9}])
    assert problem.suggest(2, seed=SEED)["dose"].between(5, 1000).all()
    problem.add(problem.pending().assign(**{"yield": "cancelled"}))
    rows = [{"dose": value, "y": y} for value in (dose, 400, 1000) for y in (0, 0.3, 0.6, 1)]
    problem.add([row | {"yield": -np.log(max(row["dose"], 2)) - 20 * (row["y"] - 0.8) ** 2} for row in rows])
    assert problem.suggest(1, seed=SEED)["dose"].item() < 100


@pytest.mark.filterwarnings("ignore:.*outside the search space")
@pytest.mark.parametrize("optimum", [0.2, 0.8])
def test_suggest_uses_results_at_other_value_of_fixed_variable(optimum):
    problem = create_problem({"x": (5, 5), "y": (0, 1)})
    problem.add([{"x": 7, "y": y, "yield": -100 * (y - optimum) ** 2} for y in np.linspace(0, 1, 10)])
    assert problem.suggest(1, seed=SEED)["y"].item() == pytest.approx(optimum, abs=0.15)


@pytest.mark.parametrize("results", [["cancelled"] * 3, ["cancelled", 2, 3]])
def test_old_table_does_not_cancel_designs_that_are_all_pending_again(results):
    problem = create_problem({"x": [1, 2, 3]})
    problem.add([{"x": 1, "yield": 1}])
    old_table = problem.suggest(3, seed=SEED).sort_values("x").assign(**{"yield": results})
    problem.add(old_table)
    problem.suggest(3, seed=SEED)
    with pytest.warns(InputWarning, match="was skipped, although its design is pending again"):
        problem.add(old_table)
    assert len(problem.pending()) == 3

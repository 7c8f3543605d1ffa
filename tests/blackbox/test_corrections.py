"""Tests of the correction and removal of evaluations, of extra columns, and of the summary that `add` returns."""

import datetime
import warnings

import pandas as pd
import pytest
from pymoo.optimize import minimize

from pymoo_bio import BlackBox, Menagerie
from pymoo_bio.exceptions import TableError
from tests.helpers.common import SEED

ROWS = pd.DataFrame({"sample": [1, 2, 3], "dose": [10.0, 20, 30], "yield": [88, 9.1, 7.5], "note": ["", "cloudy", ""]})
CORRECTED_ROWS = ROWS.replace({"yield": {88: 8.8}})


@pytest.fixture(params=["file", "memory"])
def problem(request, tmp_path):
    """A problem whose journal has the three `ROWS`."""
    journal = tmp_path / "journal.sqlite" if request.param == "file" else None
    problem = BlackBox(None, {"dose": (0, 50)}, maximize="yield", journal=journal)
    assert repr(problem.add(ROWS)) == "3 stored."
    return problem


def test_row_replaces_evaluation_with_same_key(problem, tmp_path):
    CORRECTED_ROWS.rename(columns=str.upper).astype({"SAMPLE": float}).to_csv(tmp_path / "new.csv", index=False)
    CORRECTED_ROWS.to_csv(tmp_path / "same.csv", index=False)
    assert repr(problem.add(tmp_path / "new.csv", key="sample")) == "0 stored, 1 replaced, 2 known already."
    assert problem.add(tmp_path / "same.csv", key="sample").known == problem.add(ROWS).known == 3
    assert problem.history()["yield"].to_dict() == {2: 9.1, 3: 7.5, 4: 8.8}
    assert problem.best().index.tolist() == [2]
    assert problem.history(withdrawn=True)[["yield", "replaced by"]].to_numpy().tolist() == [[88, 4]]
    assert "yield = 9.1, at evaluation 2." in problem.report()


def test_new_key_gives_replicate_and_changed_extra_gives_replacement(problem):
    summary = problem.add(ROWS.assign(sample=[1, 4, 3], note=["spilt", "cloudy", ""]), key="sample")
    assert (summary.stored, summary.replaced, summary.known) == (1, 1, 1)
    assert problem.history().set_index("sample")["note"].dropna().to_dict() == {2: "cloudy", 4: "cloudy", 1: "spilt"}


@pytest.mark.parametrize(
    ("table", "key", "error_class", "message"),
    [
        (ROWS.assign(sample=[1, 1, 3]), "sample", TableError, "Row 1 has the same key"),
        (ROWS.assign(sample=[1, None, 3]), "sample", TableError, "The cell is empty"),
        (ROWS, "sampel", TableError, "Did you mean 'sample'"),
        (ROWS, "dose", ValueError, "key must be the name of an extra column"),
    ],
)
def test_add_rejects_invalid_key(problem, table, key, error_class, message):
    with pytest.raises(error_class, match=message):
        problem.add(table.assign(**{"yield": 1}), key=key)
    assert len(problem.history()) == 3


ROWS_WITHOUT_IDENTIFIERS = ROWS[["dose", "yield"]]
CORRECTIONS = {
    "output": (CORRECTED_ROWS, 1),
    "variable": (ROWS.replace({"dose": {10: 1}}), 1),
    "output and variable": (CORRECTED_ROWS.replace({"dose": {10: 1}}), 1),
    "failure": (ROWS.assign(**{"yield": ["failed", 9.1, 7.5]}), 1),
    "edited note": (ROWS.assign(note=["", "fixed", ""]).replace({"yield": {9.1: 9.4}}), 2),
    "single row": (ROWS[2:].assign(**{"yield": 5.7}), 3),
    "every row": (ROWS.assign(**{"yield": [1, 2, 3]}), 1),
    "no identifier, reversed": (ROWS_WITHOUT_IDENTIFIERS.replace({"yield": {88: 86}})[::-1], 1),
    "no identifier, entire row": (ROWS_WITHOUT_IDENTIFIERS.replace({20: 21, 9.1: 9.4}), 2),
    "no identifier, decimal point": ({"dose": 10, "yield": 8.8}, 1),
    "13th digit": (ROWS_WITHOUT_IDENTIFIERS.replace({"yield": {88: 88.00000000001}}), 1),
}


@pytest.mark.parametrize(("table", "number"), CORRECTIONS.values(), ids=CORRECTIONS)
def test_add_rejects_correction_without_key(problem, table, number):
    with pytest.raises(TableError, match=rf"correction of evaluation {number}\b.*key='sample'.*replicates=True"):
        problem.add(table)
    assert problem.history()["yield"].tolist() == [88, 9.1, 7.5]
    assert problem.add(table, replicates=True).stored >= 1
    assert problem.add(table).stored == 0


REPLICATES = {
    "single row": {"dose": 10, "yield": 87},
    "entire table": ROWS_WITHOUT_IDENTIFIERS.assign(**{"yield": [87, 9.3, 7.1]}),
    "new identifiers": ROWS.assign(sample=[4, 5, 6], **{"yield": [87, 9.3, 7.1]}),
    "new identifier next to known row": ROWS[:2].assign(sample=["B1", "2"], **{"yield": [87, 9.1]}),
    "same identifier with another note": ROWS[1:2].assign(note="second day", **{"yield": 9.3}),
}


@pytest.mark.parametrize("table", REPLICATES.values(), ids=REPLICATES)
def test_add_stores_replicates_without_an_option(problem, table):
    assert problem.add(table).stored >= 1
    assert problem.history()["yield"].tolist()[:3] == [88, 9.1, 7.5]


def test_shared_batch_does_not_identify_an_experiment():
    problem = BlackBox(None, {"dose": (0, 50)}, maximize="yield")
    problem.add(ROWS_WITHOUT_IDENTIFIERS.assign(batch=["A", "A", "B"]))
    assert problem.add({"dose": 30, "yield": 7.7, "batch": "B"}).stored == 1


@pytest.mark.parametrize("last_yield", [None, 3.5])
def test_add_rejects_correction_in_partly_filled_suggestions(last_yield):
    problem = BlackBox(None, {"dose": (0, 50)}, maximize="yield")
    table = problem.suggest(2, seed=SEED)
    problem.add(table.assign(**{"yield": [68, None]}))
    with pytest.raises(TableError, match="correction of evaluation 1"):
        problem.add(table.assign(**{"yield": [86, last_yield]}))
    assert len(problem.pending()) == 1


def test_pending_repeat_is_distinguished_from_correction(problem):
    requested = pd.DataFrame({"dose": [40.0, 10.0], "yield": None})
    problem.add(requested)
    with pytest.raises(TableError, match="correction of evaluation 1"):
        problem.add(CORRECTED_ROWS)
    problem.add(requested.assign(**{"yield": [5, None]}))
    assert problem.add(requested.assign(**{"yield": [5, 86]})).stored == 1
    assert problem.pending().empty


def test_replicates_option_stores_pending_repeat_with_equal_value(problem):
    problem.add({"dose": 10, "yield": None})
    assert [problem.add({"dose": 10, "yield": 88}, replicates=True).stored for _ in range(2)] == [1, 0]
    with pytest.raises(TypeError, match="replicates must be True or False"):
        problem.add(ROWS, replicates="no")


def test_key_is_attached_to_known_rows(problem):
    vials = ["V1", "V2", "V3"]
    assert problem.add(ROWS.assign(vial=vials), key="vial").known == 3
    assert problem.history()["vial"].to_dict() == {1: "V1", 2: "V2", 3: "V3"}
    assert problem.add(CORRECTED_ROWS.assign(vial=vials), key="vial").replaced == 1
    assert problem.best()["yield"].tolist() == [9.1]


def test_add_rejects_keyed_correction_of_row_without_key(problem):
    table = CORRECTED_ROWS.assign(vial=["V1", "V2", "V3"])
    with pytest.raises(TableError, match=r"evaluation 1, which has no key in the column 'vial'.*remove\(1\)"):
        problem.add(table, key="vial")
    assert "vial" not in problem.history()
    problem.remove(1)
    problem.add(table, key="vial")
    assert problem.history().set_index("vial")["yield"].to_dict() == {"V1": 8.8, "V2": 9.1, "V3": 7.5}


@pytest.mark.parametrize("column", ["dose", "yield"])
def test_key_replaces_value_that_differs_in_15th_digit(problem, column):
    row = {"sample": 9, "dose": 9.19263177000001, "yield": 9.19263177000001}
    problem.add(row, key="sample")
    assert problem.add(row | {column: 9.19263177000002}, key="sample").replaced == 1
    assert problem.history()[column].iloc[-1] == 9.19263177000002


def test_rounded_copy_is_known_but_close_measurement_is_new(problem):
    problem.add({"sample": 9, "dose": 1 / 3, "yield": 9192631770.0011234})
    assert problem.add({"sample": 9, "dose": 0.333333333333333, "yield": 9192631770.00112}, key="sample").known == 1
    assert problem.add({"dose": 0.333333333333, "yield": 9192631770.0}).known == 1
    assert problem.add({"dose": 1 / 3, "yield": 9192631770.004}).stored == 1


def test_history_keeps_text_identifiers(tmp_path):
    identifiers = ["1152921504606846977", "1152921504606846978", None]
    ROWS_WITHOUT_IDENTIFIERS.assign(barcode=identifiers).to_csv(tmp_path / "runs.csv", index=False)
    problem = BlackBox(None, {"dose": (0, 50)}, maximize="yield")
    problem.add(tmp_path / "runs.csv")
    problem.add({"dose": 1, "yield": 2, "barcode": "101"})
    assert problem.history()["barcode"].dropna().tolist() == [*identifiers[:2], "101"]


def test_replicate_next_to_original_row_is_not_correction(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert problem.add(pd.concat([ROWS, CORRECTED_ROWS[:1]])).stored == 1


def test_removed_row_is_excluded_and_not_restored_by_add(problem):
    problem.remove(problem.history().query("dose != 20"))
    assert problem.add(ROWS).known == problem.add(ROWS, key="sample").known == 3
    problem.add({"dose": 5, "yield": 1})
    assert problem.history().index.tolist() == [2, 4]
    assert len(problem.evaluated()) == 2
    assert problem.history(withdrawn=True)["dose"].to_dict() == {1: 10, 3: 30}
    assert "2 more were replaced or removed" in problem.report()


@pytest.mark.parametrize("numbers", [[1, 7], 0, "1", [True]])
def test_remove_with_invalid_numbers_removes_nothing(problem, numbers):
    with pytest.raises((TypeError, ValueError), match="history"):
        problem.remove(numbers)
    assert len(problem.history()) == 3
    assert problem.history(withdrawn=True).empty


def test_resumed_run_ignores_removed_evaluations_and_regains_their_budget(tmp_path):
    with BlackBox(lambda x: (x - 1) ** 2, {"x": (0, 3)}, journal=tmp_path / "run.sqlite") as problem:
        problem.add({"x": 2.5, "F": -100})
        assert minimize(problem, Menagerie(), ("n_eval", 8), seed=SEED).F[0] == -100
        problem.remove([1, 3])
        result = minimize(problem, Menagerie(), ("n_eval", 8), seed=SEED)
        assert result.F[0] == problem.best()["F"].iloc[0] >= 0
        assert len(problem.history()) == 8


def test_extra_columns_are_stored_as_written(tmp_path):
    problem = BlackBox(None, {"dose": (0, 50)}, maximize="yield")
    (tmp_path / "runs.csv").write_text(
        ",dose,yield,batch,vial,seconds\n0,10,5,007,12,60\n1,20,failed,1.10,13,\n2,30,,8,14,\n"
    )
    assert repr(problem.add(tmp_path / "runs.csv")) == "2 stored, 1 pending. Of the new results, 1 failed."
    problem.add({"dose": 1, "yield": 2, "day": datetime.date(2024, 2, 1)})
    extras = problem.history().iloc[:, 5:].astype(object).fillna("").to_dict("list")
    assert extras == {
        "batch": ["007", "1.10", ""],
        "vial": [12, 13, ""],
        "seconds (returned)": [60, "", ""],
        "day": ["", "", "2024-02-01"],
    }
    copy = BlackBox(None, {"dose": (0, 50)}, maximize="yield")
    copy.add(problem.history())
    assert list(copy.history().columns) == list(problem.history().columns)


@pytest.mark.parametrize("key", ["sample", None])
def test_partial_rows_are_merged_and_empty_cells_erase_nothing(key):
    problem = BlackBox(None, {"dose": (0, 50)}, maximize="yield", subject_to={"cost": (None, 1)})
    first = {"sample": "A", "dose": 10, "yield": 5, "cost": None, "note": "cloudy"}
    second = {"sample": "A", "dose": 10, "yield": None, "cost": 0.3}
    problem.add(second, key=key)
    assert repr(problem.add(first, key=key)) == "0 stored, 1 replaced."
    for row in (second, first):
        assert repr(problem.add(row, key=key)) == "0 stored, 1 known already."
    assert problem.add(second | {"yield": 6}, key="sample").replaced == 1
    assert problem.best()[["yield", "cost", "note"]].to_numpy().tolist() == [[6, 0.3, "cloudy"]]


def test_removed_row_does_not_match_other_key_and_can_be_restored(problem):
    problem.remove(problem.history().reset_index().query("evaluation == 2"))
    assert problem.add(ROWS.assign(sample=[1, 4, 3]), key="sample").stored == 1
    assert problem.add(problem.history(withdrawn=True), key="sample").stored == 1
    assert problem.history()["sample"].tolist() == [1, 3, 4, 2]
    assert "replaced by" not in problem.history()


def test_remove_rejects_tables_other_than_history(problem):
    for selection in (problem.suggest(3, seed=SEED).iloc[1:], problem.history()["sample"]):
        with pytest.raises(TypeError, match="rows of history"):
            problem.remove(selection)
    assert len(problem.history()) == 3


def test_requested_replicate_with_equal_value_is_stored(problem):
    problem.add(ROWS[["dose"]].iloc[1:].assign(**{"yield": None}))
    summary = problem.add({"dose": [20, 30], "yield": [9.1, 7.7]})
    assert repr(summary) == "2 stored."
    assert problem.pending().empty

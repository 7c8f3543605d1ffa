"""Tests of table parsing: rounding, summary rows, units, workbooks, encodings, and tables of designs."""

import tracemalloc
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from bio_bench import report
from pymoo_bio import BlackBox, Log, Stepped
from pymoo_bio.exceptions import InputWarning, TableError
from tests.helpers.common import SEED

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VARIABLES = {"temp": (20, 90), "hours": (0.5, 8)}
ROWS = [[30, 2, 41], [40, 4, 38], [45, 1, 44]]
BODY = "1,30,2,41\n2,40,4,38\n3,45,1,44\n"
HEADER = "run,temp,hours,yield\n"


@pytest.fixture
def import_table(tmp_path):
    """A function that adds CSV text, a workbook or a table to a new problem, and returns its variables and output."""

    def add_and_read_history(data, variables=VARIABLES):
        path = tmp_path / "table"
        if isinstance(data, str):
            path.write_bytes(data.encode())
            data = path
        elif isinstance(data, openpyxl.Workbook):
            data.save(path)
            data = path
        problem = BlackBox(None, variables, maximize="yield")
        problem.add(data)
        return problem.history()[[*variables, "yield"]].to_numpy().tolist()

    return add_and_read_history


def create_workbook(formats=(), **cells):
    """Return a workbook with `ROWS`, then apply the `cells` and the number `formats`, both by cell address."""
    workbook = openpyxl.Workbook()
    for row in [["temp", "hours", "yield"], *ROWS]:
        workbook.active.append(row)
    for address, value in cells.items():
        workbook.active[address] = value
    for address, number_format in dict(formats).items():
        workbook.active[address].number_format = number_format
    return workbook


@pytest.mark.parametrize(
    ("variable", "value"), [((5, 1000), 0), ((20, 99.5), 100), ((0.004, 9), 0), (Log(104, 1e4), 100)]
)
def test_round_number_out_of_bounds_is_stored_unchanged(import_table, variable, value):
    with pytest.warns(InputWarning, match="outside the search space"):
        assert import_table([{"dose": value, "yield": 1}], {"dose": variable}) == [[value, 1]]


@pytest.mark.parametrize(
    ("variable", "cell"),
    [(Stepped(25, 200, 25), 80), (Stepped(25, 200, 25), "30"), (Stepped(0.25, 2, 0.25), "0.80")],
)
def test_round_number_between_steps_is_stored_unchanged(variable, cell):
    problem = BlackBox(None, {"dose": variable}, maximize="yield")
    with pytest.warns(InputWarning, match="outside the search space"):
        problem.add([{"dose": cell, "yield": 1}])
    assert problem.history()["dose"].item() == float(cell)
    assert problem.best().empty


def test_round_number_between_options_is_rejected(import_table):
    with pytest.raises(TableError, match="is not among"):
        import_table([{"dose": 1000, "yield": 1}], {"dose": [995, 2000]})


def test_rounded_step_is_restored_with_warning(import_table):
    with pytest.warns(InputWarning, match="0.8 is interpreted as 0.75"):
        assert import_table([{"dose": 0.8, "yield": 1}], {"dose": Stepped(0.25, 2, 0.25)}) == [[0.75, 1]]


TABLES_WITH_SUMMARY_ROWS = {
    "total": HEADER + BODY + ",,,\nTotal,115,7,123\n",
    "outdated total": HEADER + BODY + "Sum:,70,6,80\n",
    "mean above data": HEADER + "Mean,38.3,2.3,41\n" + BODY,
    "several statistics": HEADER + BODY + "Average,38.33,2.33,41\nMax,45,4,44\nSD,7.6,1.5,3\n",
    "mean between rows": HEADER + "1,30,2,41\n2,40,4,38\nmean,35,3,39.5\n3,45,1,44\n",
    "subtotals": HEADER + "Mon,30,2,41\nMon Total,30,2,41\nTue,40,4,38\nTue,45,1,44\nTue Total,85,5,82\n",
    "totals between rows": HEADER + "1,30,2,41\nTotal,30,2,41\n2,40,4,38\n3,45,1,44\nTotal,85,5,82\n",
    "phrase as label": HEADER + BODY + "Average of all,38.3,2.3,41\n",
    "label in numeric column": HEADER + BODY + ",Total,,123\n",
    "label in index": pd.DataFrame([*ROWS, [115, 7, 123]], [0, 1, 2, "Total"], [*VARIABLES, "yield"]),
    "formulas": create_workbook(A5="=SUM(A2:A4)", B5="=SUM(B2:B4)", C5="=SUM(C2:C4)", D5="TOTAL"),
}


@pytest.mark.parametrize("case", TABLES_WITH_SUMMARY_ROWS)
def test_summary_row_is_skipped_with_warning(import_table, case):
    with pytest.warns(InputWarning, match=r"summary row\(s\), which are skipped"):
        assert import_table(TABLES_WITH_SUMMARY_ROWS[case]) == ROWS


def test_summary_words_as_notes_or_options_are_not_labels(import_table):
    assert import_table(HEADER + "max,30,2,41\naverage,40,4,38\nmin,45,1,44\n") == ROWS
    assert import_table(HEADER + "good,30,2,41\naverage,40,4,38\npoor,45,1,44\n") == ROWS
    assert import_table("pooling,yield\nmax,1\nmax,2\nsum,3\n", {"pooling": ["max", "sum"]})[-1] == ["sum", 3]


def test_unlabelled_total_is_rejected_unless_columns_are_proportional(import_table):
    variables = {"temp": (0, 200), "hours": (0, 8)}
    with pytest.raises(TableError, match="row 5, is the sum"):
        import_table(HEADER + BODY + ",115,7,123\n", variables)
    assert len(import_table({"temp": [0, 10, 20, 30], "hours": [0, 1, 2, 3], "yield": [0, 2, 4, 6]}, variables)) == 4


def test_percentages_are_fractions_and_cannot_be_mixed_with_other_numbers(import_table):
    with pytest.raises(TableError, match=r"row 2, column 'yield': 41% is the number 0.41, but row 3 has 38 without"):
        import_table(create_workbook({"C2": "0%"}, C2=0.41))
    with pytest.warns(InputWarning, match="has percentages"):
        fractions = import_table(create_workbook(dict.fromkeys(["C2", "C3", "C4"], "0.0%"), C2=0.41, C3=0.38, C4=0.44))
    assert [row[2] for row in fractions] == [0.41, 0.38, 0.44]
    assert import_table(create_workbook({"C2": '0"%"'})) == ROWS


def test_formula_without_stored_result_is_rejected(import_table, tmp_path):
    def write_with_xlsxwriter(*result):
        with xlsxwriter.Workbook(tmp_path / "b.xlsx") as workbook:
            sheet = workbook.add_worksheet()
            sheet.write_row(0, 0, ["temp", "hours", "yield", "=1/3"])
            sheet.write_row(1, 0, [30, 2])
            sheet.write_formula(1, 2, "=82/2", None, *result)
        return tmp_path / "b.xlsx"

    for data in (create_workbook(C2="=82/2"), create_workbook(A2="=15*2"), write_with_xlsxwriter()):
        with pytest.raises(TableError, match=r"row 2, column .*never calculated"):
            import_table(data)
    assert import_table(write_with_xlsxwriter(41)) == ROWS[:1]
    assert import_table(create_workbook(D2="=A2*B2")) == ROWS


def test_ambiguous_number_in_tab_separated_file_is_resolved_by_bounds_or_rejected(import_table):
    table = "rpm\tyield\n1.500\t987\n2.000\t1.250\n"
    assert import_table(table, {"rpm": (1000, 5000)}) == [[1500, 987], [2000, 1250]]
    assert import_table(table.replace("987", "0.987"), {"rpm": (1, 5)}) == [[1.5, 0.987], [2, 1.25]]
    with pytest.raises(TableError, match=r"'1.500' could be 1.5 or 1500"):
        import_table(table, {"rpm": (0, 5000)})


def create_workbook_with_hidden_copy():
    workbook = create_workbook()
    hidden_sheet = workbook.copy_worksheet(workbook.active)
    hidden_sheet["C2"] = 99
    hidden_sheet.sheet_state = "hidden"
    workbook.move_sheet(hidden_sheet, -1)
    return workbook


VALID_TABLES = {
    "multiline note": 'temp,hours,yield,note\n30,2,41,"dull\nstirred, 5 min, cut, dried"\n40,4,38,\n45,1,44,\n',
    "numbers in multiline note": 'temp,hours,yield,note\n30,2,41,"peaks at:\n3.1, 4.5, 7.2"\n40,4,38,\n45,1,44,\n',
    "units": "run,Temp (\u00b0C),hours [h],Yield / %\n" + BODY,
    "hidden sheet": create_workbook_with_hidden_copy(),
    "#N/A": create_workbook(A5="#N/A", B5="#N/A", C5="#N/A", A6=50, B6=2, C6="#N/A"),
    "empty rows": "\n" * 99 + HEADER + BODY + ",,,\n" * 200_000,
    "empty rows in DataFrame": pd.DataFrame(ROWS, columns=[*VARIABLES, "yield"]).reindex(range(200_000)),
}


@pytest.mark.parametrize("case", VALID_TABLES)
def test_notes_units_hidden_sheets_and_empty_rows_do_not_affect_values(import_table, case):
    assert import_table(VALID_TABLES[case]) == ROWS


@pytest.mark.parametrize("subheader", [",\u00b0C,h,%\n", "int,float,float,float\n-,K,1/s,-\n"])
def test_subheader_is_skipped_but_misspelled_first_row_is_rejected(import_table, subheader):
    with pytest.warns(InputWarning, match="is interpreted as units or data types"):
        assert import_table(HEADER + subheader + BODY) == ROWS
    with pytest.raises(TableError, match="'watter' is not among"):
        import_table("solvent,yield\nwatter,\nwater,3\n", {"solvent": ["water", "ether"]})


def test_quote_closed_in_later_row_is_rejected(import_table):
    with pytest.raises(TableError, match="line 2: a quotation mark is not closed"):
        import_table('temp,hours,yield,note\n30,2,41,"5\n40,4,38,\n45,1,44,pipe of 5"\n')


def test_distant_cell_does_not_inflate_memory(import_table):
    workbook = create_workbook(XFD3000="note")
    tracemalloc.start()
    try:
        assert import_table(workbook) == ROWS
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_report_csv_and_history_round_trip_with_formula_like_names(tmp_path):
    def create_problem(function, **options):
        return BlackBox(function, {"=x": (0, 1), "-kind": ["=a", "b"]}, maximize="+y", **options)

    def evaluate_design(**design):
        return {"+y": design["=x"], "failed": int(4 * design["=x"])}

    with create_problem(evaluate_design, journal=tmp_path / "j") as source_problem:
        source_problem.evaluate([{"=x": x, "-kind": "=a"} for x in (0.1, 0.3, 0.9)])
    report(tmp_path / "j", verbose=False)
    for data in (source_problem.history(), tmp_path / "j-report.csv"):
        problem = create_problem(None)
        problem.add(data)
        assert problem.history().iloc[:, :5].equals(source_problem.history().iloc[:, :5])


def test_problem_without_objective_needs_no_objective_column():
    problem = BlackBox(None, {"x": (0, 1)}, subject_to={"y": (0.6, 0.65)})
    for _ in range(4):
        designs = problem.suggest(2, seed=0, noisy=False)
        assert list(designs) == ["x", "y"]
        problem.add(designs.assign(y=np.square(designs["x"])))
    assert 0.6 <= problem.best()["y"].item() <= 0.65
    assert "A design satisfies all constraints" in problem.report()
    problem.add([{"x": 0.79, "y": 0.62, "F": -3}])
    assert list(problem.suggest()) == ["x", "F", "y"]
    assert problem.best()["F"].item() == -3


@pytest.mark.parametrize("body", [BODY.replace("3,45", "average,45"), BODY.replace("2,40", "Total,40")])
def test_summary_label_with_other_numbers_is_rejected(import_table, body):
    with pytest.raises(TableError, match="are not that statistic"):
        import_table(HEADER + body)


def test_note_that_contains_total_is_stored(import_table):
    with pytest.warns(InputWarning, match="are not that statistic"):
        assert import_table(HEADER + BODY.replace("2,40", "total loss,40")) == ROWS


@pytest.mark.parametrize("headings", ["Yield %,Yield (SD)", "Measured yield,Yield (predicted)"])
def test_heading_with_unit_is_ambiguous_if_another_heading_contains_name(import_table, headings):
    with pytest.raises(TableError, match="column 'yield' is ambiguous"):
        import_table(f"temp,hours,{headings}\n30,2,41,2\n")


def test_out_of_bounds_value_does_not_change_decimal_separator_of_other_columns(import_table):
    table = "dose,yield\n1.125,2.345\n200,3.456\n"
    variables = {"dose": (100, 2000)}
    with pytest.warns(InputWarning, match="outside the search space"):
        assert import_table(table, variables) == [[1.125, 2.345], [200, 3.456]]
    with pytest.raises(TableError, match=r"'2.345' could be 2.345 or 2345"):
        import_table(table.replace(",", "\t"), variables)


def test_failed_column_in_history_marks_failures_unless_ambiguous(import_table):
    source_problem = BlackBox(lambda x: {"yield": x}, {"x": (0, 9)}, maximize="yield")
    source_problem.evaluate([{"x": 1}, {"x": 2}])
    assert np.isnan(import_table(source_problem.history().assign(failed=[True, None]), {"x": (0, 9)})[0][1])
    with pytest.raises(TableError, match="may mark failures or be an output"):
        import_table(source_problem.history().assign(failed=[True, False]), {"x": (0, 9)})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["", "\r\n\x1a", "\n" + "\0" * 40], ids=["none", "EOF", "padding"])
def test_non_ascii_characters_of_short_file_are_decoded(encoding, ending, tmp_path):
    notes = ["plain", "caf\u00e9", "Gr\u00f6\u00dfe", "\u00c5", "5 \u00b5m \u00b12", "\u20ac", "\u00c4\u00d6\u00dc"]
    problem = BlackBox(None, {"x": (0, 9)}, maximize="y")
    for index, note in enumerate(notes):
        (tmp_path / "a.csv").write_bytes(f"x,y,n\n1,2.{index},{note}{ending}".encode(encoding))
        problem.add(tmp_path / "a.csv")
    assert problem.history()["n"].tolist() == notes


def test_encoding_is_detected_from_whole_file(tmp_path):
    (tmp_path / "a.csv").write_bytes(("x,y,n\n" + " " * 100_000 + "\n").encode() * 3 + "1,2,\u00e9\n".encode("cp1252"))
    problem = BlackBox(None, {"x": (0, 9)}, maximize="y")
    problem.add(tmp_path / "a.csv")
    assert problem.history()["n"].item() == "\u00e9"


@pytest.mark.parametrize(
    ("stored_unit", "added_unit"),
    [("(\u00b0C)", "(\u00b0F)"), ("[mPa]", "/ MPa"), ("(mM)", "(mm)"), ("(1/(g s))", "(1/(g h))"), ("(%)", "[ppm]")],
)
@pytest.mark.parametrize("name", ["x", "y"])
def test_conflicting_unit_is_rejected_after_reopening(stored_unit, added_unit, name, tmp_path):
    def create_table(unit, value):
        return pd.DataFrame({"x": [value], "y": [value]}).rename(columns={name: f"{name} {unit}"})

    BlackBox(None, {"x": (0, 9)}, maximize="y", journal=tmp_path / "j").add(create_table(stored_unit, 1))
    problem = BlackBox(None, {"x": (0, 9)}, maximize="y", journal=tmp_path / "j")
    with pytest.raises(TableError, match=f"column '{name}': its unit is"):
        problem.add(create_table(added_unit, 2))
    assert problem.add({"x": 3, "y": 3}).stored == 1
    assert problem.history()["x"].tolist() == [1, 3]


@pytest.mark.parametrize(
    "units",
    [
        ["(\u00b0C)", "[degC]", "/ \u2103", "(\u00ba C)", "(c)"],
        ["(\u00b5L)", "(ul)"],
        ["(m\u00b2)", "[m^2]"],
        ["(h)", "(Hours)", "(-)"],
    ],
)
def test_synonyms_of_one_unit_are_accepted(units):
    problem = BlackBox(None, {"x": (0, 9)}, maximize="y")
    assert all(problem.add({f"x {unit}": index, "y": 1}).stored for index, unit in enumerate(units))


def test_units_of_second_header_array_columns_and_designs_are_validated(tmp_path):
    problem = BlackBox(None, {"x": (0, 9)}, fit={"y": [1, 2]})
    (tmp_path / "a.csv").write_text("x,y[0] (mA),y[1] (mA)\nfloat,,\nK,,\n1,2,3\n")
    with pytest.warns(InputWarning, match="is interpreted as units"):
        problem.add(tmp_path / "a.csv")
    with pytest.raises(TableError, match=r"'A', but .* 'mA'"):
        problem.add({"x": 2, "y[0] (A)": 1, "y[1] (A)": 2})
    for method in (problem.predict, lambda table: problem.suggest(among=table)):
        with pytest.raises(TableError, match=r"'F', but .* 'K'"):
            method([{"x (F)": 2}])


def test_unit_of_rejected_or_removed_rows_is_not_enforced():
    problem = BlackBox(None, {"x": (0, 9)}, maximize="y")
    problem.add({"x": 1, "y": 1})
    with pytest.raises(TableError, match="is not a number"):
        problem.add({"x (K)": 2, "y": "?"})
    problem.add({"x (F)": 2, "y": 2})
    problem.remove(problem.history())
    assert problem.add({"x (C)": 3, "y": 3}).stored == problem.add({"x (C)": 4, "y": 4}).stored == 1


@pytest.mark.parametrize("order", [1, -1])
def test_percentages_and_other_numbers_are_not_merged_across_tables(order, tmp_path):
    create_workbook(dict.fromkeys(["C2", "C3", "C4"], "0%"), C2=0.41, C3=0.38, C4=0.44).save(tmp_path / "a.xlsx")
    first, second = [tmp_path / "a.xlsx", {"temp": 50, "hours": 3, "yield": 39}][::order]
    problem = BlackBox(None, VARIABLES, maximize="yield")
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        problem.add(first)
        with pytest.raises(TableError, match=r"44% is the number 0\.44"):
            problem.add(second)
        assert problem.add(first).stored == 0


@pytest.fixture(scope="module")
def linear_problem():
    """A problem whose output equals its variable `t`."""
    problem = BlackBox(None, {"t": Stepped(20, 90, 0.25), "h": (0, 10)}, maximize="y")
    problem.add([{"t": 20 + 7 * index, "h": 3 * index % 10, "y": 20 + 7 * index} for index in range(11)])
    return problem


@pytest.mark.parametrize("table_format", ["DataFrame", "dicts", "array", "csv", "xlsx"])
def test_predictions_align_with_input_rows(linear_problem, table_format, tmp_path):
    designs = pd.DataFrame(
        {
            "case": ["low", "high", "mean", None, "unset", "hot"],
            "t": [20, 50, 35, np.nan, np.nan, 90],
            "h": [1, 5, 3, np.nan, np.nan, 5],
        }
    )
    designs.to_csv(tmp_path / "csv", index=False)
    designs.to_excel(tmp_path / "xlsx", index=False, engine="openpyxl")
    if table_format == "DataFrame":
        designs = designs.set_axis([*"fedcba"])
    sources = {"DataFrame": designs, "dicts": designs.to_dict("records"), "array": designs[["t", "h"]].to_numpy()}
    predictions = linear_problem.predict(sources.get(table_format, tmp_path / table_format))
    assert len(predictions) == (6 if table_format in sources else 4)
    predicted = designs.assign(y=predictions["y"])["y"]
    assert predicted.tolist() == pytest.approx(designs["t"].tolist(), abs=1, nan_ok=True)


def test_predict_keeps_value_between_steps(linear_problem):
    with pytest.warns(InputWarning, match="outside the search space"):
        assert linear_problem.predict({"t": 30.8, "h": 1})["t"].item() == 30.8


def test_add_rejects_prediction(linear_problem):
    with pytest.raises(TableError, match="columns of a prediction"):
        linear_problem.add(linear_problem.predict({"t": 30, "h": 1}))


def test_among_preserves_other_columns():
    candidates = pd.DataFrame(
        {
            "text": ["101", " 102", "1152921504606846977"],
            "integer": pd.array([2**60 + 1, 2**60 + 2, None], "Int64"),
            "category": pd.Categorical(["1", "2", "1"]),
            "date": pd.to_datetime(["2026-01-01", "2026-01-02", None]),
            "empty": np.nan,
            "t": [25.0, 40.0, 60.0],
        },
        index=[*"abc"],
    )
    suggestions = BlackBox(None, {"t": (20, 90)}, maximize="y").suggest(3, among=candidates, seed=SEED)
    pd.testing.assert_frame_equal(suggestions.drop(columns="y").sort_index(), candidates)


@pytest.mark.parametrize("identifiers", [["007", "12"], [str(2**60 + 1), str(2**60 + 2)], [101, 102]])
def test_among_preserves_identifiers_of_files_and_dicts(identifiers, tmp_path):
    rows = [{"t": 30 + index, "id": cell} for index, cell in enumerate([*identifiers, None])]
    pd.DataFrame(rows, dtype=object).to_csv(tmp_path / "candidates.csv", index=False)
    for source in (rows, tmp_path / "candidates.csv"):
        suggestions = BlackBox(None, {"t": (20, 90)}, maximize="y").suggest(3, among=source, seed=SEED)
        assert suggestions.sort_values("t")["id"].dropna().tolist() == identifiers


@pytest.mark.parametrize(
    ("variable", "valid", "invalid"),
    [
        (Stepped(0, 10, 0.25), 0.5, 0.8),
        (Stepped(0, 1e-11, 2.5e-13), 5e-13, 8e-13),
        ((20.04, 90), 30, 20),
        (range(10**8), 3, 50_000_000.4),
        ([1 / 3, 1], 1, 0.333),
    ],
)
def test_among_does_not_round_candidates(variable, valid, invalid):
    problem = BlackBox(None, {"a": variable}, maximize="y")
    with pytest.raises(TableError, match="no design that is within the bounds"):
        problem.suggest(among=[{"a": invalid}])
    with pytest.warns(InputWarning, match="not suggested"):
        assert problem.suggest(among=[{"a": invalid}, {"a": valid}], seed=SEED)["a"].item() == valid


def test_output_cells_of_suggestions_accept_words():
    problem = BlackBox(None, {"x": (0, 5)}, maximize="y")
    for table in (problem.suggest(4, seed=SEED), problem.pending()):
        table.loc[0, "y"] = "failed"
        table.loc[1, "y"] = "cancelled"
        table.loc[2, "y"] = 1.5
    assert repr(problem.add(table)) == "2 stored, 1 pending, 1 cancelled. Of the new results, 1 failed."


@pytest.mark.parametrize("cell", ["inf", "-inf", float("inf")])
@pytest.mark.parametrize("variable", [[1, 2], (0, 1), Stepped(0, 1, 0.5)], ids=["options", "real", "stepped"])
def test_infinite_variable_value_raises_error_that_names_it(variable, cell):
    problem = BlackBox(None, {"x": variable}, minimize="y")
    with pytest.raises(TableError, match=r"inf.? is not (finite|among the options)"):
        problem.add([{"x": cell, "y": 1}])

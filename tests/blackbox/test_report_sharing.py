"""The report, the notebook view and the exported CSV leak no private text, and overwrite no user's file."""

import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from bio_bench import StudyError, report
from pymoo_bio import BlackBox

pytestmark = pytest.mark.filterwarnings("ignore:An evaluation failed")

SECRET = "swordfish"  # an ordinary word, which no pattern could recognize
PRIVATE_DIRECTORY = "client_acme"
PRIVATE_PATH = f"/home/{PRIVATE_DIRECTORY}/deck.inp"
COMMAND = ["solver", f"--licence={SECRET}", PRIVATE_PATH]


def run_failing_program():
    script = "import sys; print(*sys.argv, file=sys.stderr); sys.exit(3)"
    subprocess.run([sys.executable, "-c", script, *COMMAND], check=True, capture_output=True)


def raise_wrapped_error():
    try:
        raise subprocess.CalledProcessError(4, COMMAND, output=SECRET)
    except subprocess.CalledProcessError as error:
        raise RuntimeError(" ".join(COMMAND)) from error


def raise_error(error):
    raise error


FAILURES_BY_DESCRIPTION = {
    "CalledProcessError: exit status 3": run_failing_program,
    "RuntimeError: exit status 4": raise_wrapped_error,
    "CalledProcessError: signal 11": lambda: raise_error(subprocess.CalledProcessError(-11, COMMAND)),
    "TimeoutExpired: timeout after 60 s": lambda: raise_error(subprocess.TimeoutExpired(COMMAND, 60, SECRET)),
    "FileNotFoundError: No such file or directory": lambda: Path(PRIVATE_PATH).read_text(),
    "KeyError": lambda: {}[SECRET],
    "SystemExit": lambda: sys.exit(f"{SECRET}\n{PRIVATE_PATH}"),
    "The function returned None in F": lambda: {"F": None, "log": " ".join(COMMAND)},
}


def assert_nothing_leaks(problem):
    """Check every shareable output of `problem`, and return the page and the CSV file's table."""
    report(problem.journal)
    page_path = problem.journal.with_name("trial-report.html")
    csv_path = page_path.with_suffix(".csv")
    page = problem.report()
    texts = [page, page._repr_html_(), problem._repr_html_(), page_path.read_text("utf-8"), csv_path.read_text("utf-8")]
    for private_text in (SECRET, PRIVATE_DIRECTORY, str(problem.journal.parent), sys.executable):
        assert [private_text in text for text in texts] == [False] * len(texts)
    return page, pd.read_csv(csv_path)


def test_failures_are_described_without_their_messages(tmp_path):
    def simulate(index):
        if index == 0:
            return {"F": 0}
        failing_function = list(FAILURES_BY_DESCRIPTION.values())[index - 1]
        return failing_function()

    indices = range(len(FAILURES_BY_DESCRIPTION) + 1)
    with BlackBox(simulate, {"index": indices}, minimize="F", journal=tmp_path / "trial.sqlite") as problem:
        problem.evaluate([{"index": index} for index in indices])
    page, table = assert_nothing_leaks(problem)
    assert table["failure"].dropna().tolist() == list(FAILURES_BY_DESCRIPTION)
    assert all(f">{description}<" in page for description in FAILURES_BY_DESCRIPTION)
    assert SECRET in problem.history()["failure"].iloc[1]


def test_added_failures_are_described_without_their_messages(tmp_path):
    causes = [f"{SECRET}: rejected", str(COMMAND), f"ValueError: {PRIVATE_PATH}"]
    with BlackBox(None, {"x": (0, 5)}, maximize="y", journal=tmp_path / "trial.sqlite") as problem:
        problem.add([{"x": x, "y": None, "failure": cause} for x, cause in enumerate(causes)])
    _, table = assert_nothing_leaks(problem)
    assert table["failure"].tolist() == ["Marked as failed", "Marked as failed", "ValueError"]


def test_extras_and_directories_are_redacted_except_for_numbers(tmp_path):
    def simulate(x, folder):
        extras = {"command": COMMAND, "result": {"file": folder / "out"}, "token": SECRET.encode(), PRIVATE_PATH: 1}
        return {"F": x, "iterations": 7, "residuals": [0.5, 0.25], **extras}

    options = {"folder": tmp_path / f"it's {PRIVATE_DIRECTORY}", "journal": tmp_path / "trial.sqlite"}
    with BlackBox(simulate, {"x": (0, 1)}, **options) as problem:
        problem.evaluate([{"x": 0.5}])
    page, table = assert_nothing_leaks(problem)
    assert "Its files are in \u2026/0001." in page
    expected = ["\u2026/0001", 7, "[0.5, 0.25]", "(text omitted)"]
    assert table.loc[0, ["folder", "iterations", "residuals", "command"]].tolist() == expected


def test_options_are_distinct_after_absolute_directories_are_removed(tmp_path):
    expected_by_option = {
        f"/home/{PRIVATE_DIRECTORY}/coarse/a.msh": "\u2026/a.msh",
        f"/home/{PRIVATE_DIRECTORY}/fine mesh/a.msh": "\u2026/a.msh (2)",
        rf"C:\{PRIVATE_DIRECTORY}\b.msh": "\u2026/b.msh",
        rf"\\server\{PRIVATE_DIRECTORY}\c.msh": "\u2026/c.msh",
        f"--mesh=~/{PRIVATE_DIRECTORY}/d.msh": "--mesh=\u2026/d.msh",
        Path(tmp_path, "e.msh"): f"{type(tmp_path).__name__}('\u2026/e.msh')",
        "meshes/fine/f.msh": "meshes/fine/f.msh",
        "kg/m/s": "kg/m/s",
    }
    with BlackBox(lambda mesh: 1, {"mesh": list(expected_by_option)}, journal=tmp_path / "trial.sqlite") as problem:
        problem.evaluate([{"mesh": option} for option in expected_by_option])
    _, table = assert_nothing_leaks(problem)
    assert table["mesh"].str.removeprefix("'").tolist() == list(expected_by_option.values())


@pytest.fixture
def problem(tmp_path):
    with BlackBox(None, {"x": (0, 5)}, maximize="y", journal=tmp_path / "trial.sqlite") as black_box:
        black_box.add([{"x": 1, "y": "failed"}])  # without a success the page has no figure, and renders quickly
        yield black_box


def read_reports(directory):
    return {path.name: path.read_bytes() for path in directory.glob("*-report.*")}


@pytest.mark.parametrize("name", ["trial-report.csv", "trial-report.html"])
@pytest.mark.parametrize("is_edited_report", [False, True])
def test_journal_report_preserves_user_content(problem, tmp_path, name, is_edited_report):
    if is_edited_report:
        report(problem.journal)
    with open(tmp_path / name, "a") as file:
        file.write("user content")
    expected = read_reports(tmp_path)
    with pytest.raises(StudyError, match=f"{name} is not an unedited report"):
        report(problem.journal)
    assert read_reports(tmp_path) == expected


@pytest.mark.parametrize("state", ["unchanged", "page deleted", "without checksums", "CRLF"])
def test_journal_report_replaces_unedited_report_files(problem, tmp_path, state):
    page_path = tmp_path / "trial-report.html"
    report(problem.journal)
    if state == "page deleted":
        page_path.unlink()
    else:
        page = page_path.read_text("utf-8")
        if state == "without checksums":
            page = re.sub(r"\n<!--.*-->", "", page)
        page_path.write_text(page, "utf-8", newline="\r\n" if state == "CRLF" else "\n")
        problem.remove([1])
    problem.add([{"x": 2, "y": "failed"}])
    report(problem.journal)
    assert pd.read_csv(tmp_path / "trial-report.csv")["x"].tolist() == problem.history()["x"].tolist()


@pytest.mark.parametrize("content", [b"x,y\n1,2\n", b"<!doctype html><html>notes</html>", b"\xff\x00"])
def test_report_to_explicit_path_preserves_user_content(problem, tmp_path, content):
    path = tmp_path / "notes.html"
    path.write_bytes(content)
    with pytest.raises(FileExistsError, match=r"notes\.html"):
        problem.report(path)
    assert path.read_bytes() == content


def test_report_to_explicit_path_replaces_empty_file_and_earlier_report(problem, tmp_path):
    path = tmp_path / "page.html"
    path.touch()
    first_page = problem.report(path)
    problem.add([{"x": 2, "y": "failed"}])
    assert first_page != problem.report(path) == path.read_text("utf-8")

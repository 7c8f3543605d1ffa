"""`bio-bench report` for the journal of a `BlackBox`."""

from pathlib import Path

import pandas as pd

from bio_bench.exceptions import StudyError
from pymoo_bio._utils.html import format_csv
from pymoo_bio.blackbox.storage import schema
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.exceptions import JournalError


def report_journal(journal_path: Path, verbose: bool) -> pd.DataFrame:
    """Write an HTML report and a CSV file into the journal's directory, and return the journal's history."""
    from pymoo_bio.blackbox.report import best_designs, export, files, models, page  # matplotlib is slow to import

    try:
        history = EvaluationHistory(schema.read_journal(journal_path))
    except JournalError as error:
        raise StudyError(f"{error} To report a study, specify the study's directory.") from None
    page_path = journal_path.with_name(f"{journal_path.stem}-report.html")
    csv_path = page_path.with_suffix(".csv")
    csv_text = format_csv(export.create_shareable_table(history))
    try:
        files.save_page_and_csv(page.render_report(history, journal_path.name), page_path, csv_text, csv_path)
    except OSError as error:
        raise StudyError(f"Cannot write the report of {journal_path}: {error}") from None
    if verbose:
        summary_lines = best_designs.format_summary_lines(history, models.create_context_if_noisy(history))
        print(*summary_lines, f"\nReport: {page_path}\nHistory: {csv_path}", sep="\n")
    return history.dataframe

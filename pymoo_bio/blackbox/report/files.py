"""Saves a journal's report and its CSV file, and overwrites no file that has a user's content.

A page ends with a checksum of itself, and records the checksum of the CSV file that was written with it.
"""

import hashlib
import re
from pathlib import Path

_PAGE_CHECKSUM = re.compile(r"\n<!-- pymoo-bio page sha256 (\w+) -->")
_CSV_CHECKSUM = re.compile(r"\n<!-- pymoo-bio csv sha256 (\w+) -->")
# The start of page.html.j2 and a style rule of journal.html.j2 identify a page that has no checksum.
_DOCTYPE = "<!doctype html>"
_STYLE_RULE = "\n#failures .wrap { overflow-wrap: anywhere; }\n"


def append_checksum(page: str) -> str:
    """Append the comment by which `save_page` recognizes an unedited report."""
    return f"{page}\n<!-- pymoo-bio page sha256 {_compute_checksum(page)} -->"


def save_page(page: str, path: Path) -> None:
    """Write `page` to `path`. Raise FileExistsError if a nonempty file there is not an unedited report."""
    _read_previous_page(path)
    _write_text(page, path)


def save_page_and_csv(page: str, page_path: Path, csv_text: str, csv_path: Path) -> None:
    """Write both files. Raise FileExistsError, and write neither, if either path has a user's content."""
    previous_page = _read_previous_page(page_path)
    if csv_path.is_file() and not _is_replaceable_csv(_read_text(csv_path), csv_text, previous_page):
        raise _create_conflict_error(csv_path)
    page = f"{_PAGE_CHECKSUM.sub('', page)}\n<!-- pymoo-bio csv sha256 {_compute_checksum(csv_text)} -->"
    _write_text(csv_text, csv_path)
    _write_text(append_checksum(page), page_path)


def _read_previous_page(path: Path) -> str:
    """Return the report at `path`, or "" for a missing or empty file. Raise FileExistsError for other content."""
    if not path.is_file() or not path.stat().st_size:
        return ""
    if _read_text(path, len(_DOCTYPE)) == _DOCTYPE:
        page = _read_text(path)
        if match := _PAGE_CHECKSUM.search(page):
            if match[1] == _compute_checksum(page[: match.start()]) and not page[match.end() :].strip():
                return page
        elif _STYLE_RULE in page and page.rstrip().endswith("</html>"):
            return page
    raise _create_conflict_error(path)


def _is_replaceable_csv(previous_text: str, new_text: str, previous_page: str) -> bool:
    """Return whether `new_text` extends `previous_text`, or `previous_page` identifies that as its unedited CSV."""
    if _encode_normalized(new_text).startswith(_encode_normalized(previous_text)):  # no content is lost
        return True
    if match := _CSV_CHECKSUM.search(previous_page):
        return match[1] == _compute_checksum(previous_text)
    # A report from an earlier release has no checksums. Only then is its CSV file identified by the header row.
    is_legacy_report = bool(previous_page) and not _PAGE_CHECKSUM.search(previous_page)
    return is_legacy_report and previous_text.partition("\n")[0] == new_text.partition("\n")[0]


def _create_conflict_error(path: Path) -> FileExistsError:
    return FileExistsError(
        f"{path} is not an unedited report of pymoo-bio, so it was not overwritten, and no file was written. "
        "Rename or delete that file."
    )


def _compute_checksum(text: str) -> str:
    return hashlib.sha256(_encode_normalized(text)).hexdigest()


def _encode_normalized(text: str) -> bytes:
    """Return the bytes that are written for `text`, with uniform line endings, which Git and Windows may convert."""
    return re.sub(r"\r\n?", "\n", text).encode(errors="backslashreplace")


def _read_text(path: Path, max_length: int = -1) -> str:
    with path.open(encoding="utf-8", errors="replace") as file:
        return file.read(max_length)


def _write_text(text: str, path: Path) -> None:
    path.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")

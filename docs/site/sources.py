"""Assemble the sources of the manual's site: the README as its first page, the pages of docs/, and the reference.

    python docs/site/sources.py OUTPUT_DIRECTORY

The pages stay plain Markdown, so all that only Sphinx understands is added here. The navigation follows the README's
list of pages, and the reference has a page for each public name and for each command.
"""

import importlib
import inspect
import re
import shutil
import sys
import textwrap
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from bio_bench import cli

DOCS = Path(__file__).parents[1]
MODULES = (
    "pymoo_bio",
    "pymoo_bio.operators",
    "pymoo_bio.exceptions",
    "pymoo_bio.adapter",
    "nevergrad_bio",
    "problems",
    "bio_bench",
)
"""The modules whose `__all__` is the public interface."""

_MEMBERS = {
    "BlackBox": "suggest add remove pending history best recommend predict parameters covariance report decode "
    "evaluate evaluated verify_results close n_workers output_names",
    "Search": "iterate settle starting_sequence evaluate keep_better move accept best_position scalars others "
    "redraw_outside",
    "PymooFunction": "evaluate decode",
}
"""The public members of the classes that have any besides their framework's."""


def render_toctree(pages: Iterable[str], *options: str) -> str:
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def read_top_level_page(name: str) -> str:
    """Read a page of the repository's root, with its links made relative to docs/."""
    return (DOCS.parent / name).read_text(encoding="utf-8").replace("](docs/", "](")


def render_index_page() -> str:
    """Return the README, with a navigation section for each row of its table of pages."""
    readme = read_top_level_page("README.md")
    rows = re.findall(r"^\| \*\*(.*?)\*\* \|(.*)", readme.partition("## Documentation")[2], re.MULTILINE)
    sections = [readme]
    for title, links in rows:
        pages = re.findall(r"\]\((.*?)\.md", links)
        sections.append(render_toctree(pages, ":hidden:", f":caption: {title}"))
    return "".join(sections)


def render_name_page(module: ModuleType, name: str) -> str:
    """Return the page that shows one name's docstring, in reStructuredText."""
    value = getattr(module, name)
    path = f"{module.__name__}.{name}"
    if inspect.isclass(value):
        body = f".. autoclass:: {path}\n"
        if name in _MEMBERS:
            body += f"   :members: {', '.join(_MEMBERS[name].split())}\n"
    elif inspect.isfunction(value):
        body = f".. autofunction:: {path}\n"
    elif callable(value):  # one of nevergrad's configured optimizers
        body = f".. autofunction:: {path}(parametrization, budget=None, num_workers=1)\n\n"
        body += f".. autofunction:: {module.__name__}::{name}.with_options\n"
    else:
        body = f".. autodata:: {path}\n   :no-value:\n"
    return f"{_format_title(path)}\n{body}"


def render_module_pages(module: ModuleType) -> dict[str, str]:
    """Return a module's page and those of its names, by their paths without a suffix."""
    names = [name for name in sorted(module.__all__, key=str.lower) if not inspect.ismodule(getattr(module, name))]
    pages = {f"{module.__name__}/{name}": render_name_page(module, name) for name in names}
    overview = f"{_format_title(module.__name__)}\n.. automodule:: {module.__name__}\n\n.. toctree::\n\n"
    entries = "".join(f"   {name} <{path}>\n" for name, path in zip(names, pages))
    return {module.__name__: overview + entries, **pages}


def render_commands_page() -> str:
    sections = (
        f"{_format_title(name, '-')}\n.. code-block:: text\n\n{textwrap.indent(text, '   ')}\n"
        for name, text in cli.format_help_texts().items()
    )
    return "\n".join([_format_title("The command line"), *sections])


def render_overview_page(pages: Iterable[str]) -> str:
    """Return the page of the public interface, with each name linked to the first of the `pages` that shows it."""
    paths: dict[str, str] = {}
    for path in pages:
        paths.setdefault(path.rpartition("/")[2], path)

    def format_link(match: re.Match[str]) -> str:
        return f"[{match[0]}](reference/{paths[match[1]]}.rst)" if match[1] in paths else match[0]

    text = re.sub(r"(?<!\[)`([\w.]+)`", format_link, (DOCS / "reference.md").read_text(encoding="utf-8"))
    toctree = render_toctree((f"reference/{page}" for page in (*MODULES, "commands")), ":maxdepth: 2")
    return f"{text}\n## All names\n{toctree}"


def _format_title(text: str, line: str = "=") -> str:
    return f"{text}\n{line * len(text)}\n"


def write_sources(output_directory: Path) -> None:
    """Write all sources into `output_directory`, which must not exist yet."""
    shutil.copytree(DOCS, output_directory, ignore=shutil.ignore_patterns("site"))
    (output_directory / "index.md").write_text(render_index_page(), encoding="utf-8")
    for name in ("CHANGELOG.md", "CONTRIBUTING.md"):
        (output_directory / name).write_text(read_top_level_page(name), encoding="utf-8")
    pages = {"commands": render_commands_page()}
    for module in MODULES:
        pages |= render_module_pages(importlib.import_module(module))
    for path, text in pages.items():
        file = output_directory / "reference" / f"{path}.rst"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, encoding="utf-8")
    (output_directory / "reference.md").write_text(render_overview_page(pages), encoding="utf-8")


if __name__ == "__main__":
    write_sources(Path(sys.argv[1]))

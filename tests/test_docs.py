"""The manual's examples run, its links resolve, and the public names are documented."""

import dataclasses
import importlib
import re
import runpy
import shlex
import shutil
import sys
import types
from pathlib import Path

import pytest

from bio_bench.baselines import BASELINES
from bio_bench.cli import main
from bio_bench.commands.reproduce.experiments import PAPERS
from pymoo_bio import ALGORITHMS
from tests.helpers.common import SEED, is_installed, parametrize_algorithms

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
MODULES = runpy.run_path(str(ROOT / "docs" / "site" / "sources.py"))["MODULES"]
parametrize_pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def shrink_command(arguments):
    """Return the arguments of a command, reduced to a run time of seconds. argparse uses the last of repeated flags."""
    size_flags = ["--runs", "1", "--jobs", "1"]
    for name, baseline in BASELINES.items():
        if not is_installed(*baseline.required_modules):
            arguments = [re.sub(rf"\b{name}(\(.*?\))?,", "", argument) for argument in arguments]
    if "simulations" in arguments:  # the tests' install has one simulator
        size_flags += ["--problems", "simulations/antireflection,simulations/heat_mirror"]
    if "studies/" in " ".join(arguments) and "simulations" not in arguments and arguments[0] != "reproduce":
        size_flags += ["--problems", "classic/f1,classic/f9"]  # the results page's many algorithms
    if arguments[0] == "reproduce":
        last_tables = {"sdaro": 8, "epsilon-cdoa": 4, "dgto": 8, "scdbo": 10, "admafsa": 4}
        return [*arguments, *size_flags, "--table", str(last_tables[arguments[1]])]
    if "--iterations" in arguments and arguments[0] == "compare":
        return [*arguments, *size_flags, "--iterations", "2"]
    if "--iterations" in arguments:
        return [*arguments, "--iterations", "2"]
    if arguments[0] in ("compare", "bias"):
        return [*arguments, *size_flags, "--budget", "12"]
    return arguments


@parametrize_pages
@pytest.mark.usefixtures("restore_logger")
def test_examples_run_as_standalone_scripts(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("bio_bench.commands.compare.write_report", lambda *_: None)  # slow, and tested elsewhere
    for name, paper in PAPERS.items():
        experiments = [experiment._replace(iterations=1) for experiment in paper.experiments]
        monkeypatch.setitem(PAPERS, name, paper._replace(experiments=experiments))
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    assert blocks or page.name in (
        "CHANGELOG.md",
        "CONTRIBUTING.md",
        "architecture.md",
        "journal.md",
        "reference.md",
        "results-details.md",
    )
    for language, code in blocks:
        if file := re.match(r"# (\w+\.py)\n", code):
            Path(file[1]).write_text(code)
        elif '"ngspice"' in code and not shutil.which("ngspice"):
            continue
        elif language == "python":
            module = types.ModuleType("__main__")  # as in a script, whose functions reach workers by value
            monkeypatch.setitem(sys.modules, "__main__", module)
            reseeded = re.sub(r"(seed=|RandomState\()(\d+)", lambda match: f"{match[1]}{int(match[2]) + SEED}", code)
            exec(compile(reseeded, str(page), "exec"), vars(module))
        else:
            for line in code.replace("\\\n", "").splitlines():
                if line.startswith("bio-bench "):
                    assert main(shrink_command(shlex.split(line, comments=True)[1:])) == 0, line


@parametrize_pages
def test_links_resolve_to_files_and_headings(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]


@parametrize_algorithms
def test_algorithm_page_lists_parameters_with_defaults(name):
    search = ALGORITHMS[name].search
    stem = "menagerie" if name == "Menagerie" else f"algorithms/{search.__module__.split('.')[-1]}"
    page = (ROOT / "docs" / f"{stem}.md").read_text(encoding="utf-8")
    for field in dataclasses.fields(search):
        if field.name not in ("constraint_handling", "polish", "eliminate_duplicates", "unbiased"):
            assert re.search(rf"\| `{field.name}` \|[^|]*`{re.escape(str(field.default))}`", page), field.name


@pytest.mark.parametrize("module", MODULES)
def test_public_names_are_in_reference_and_have_docstrings(module):
    public = importlib.import_module(module)
    listed = re.findall(r"`(\w+)`", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"))
    assert set(public.__all__) <= set(listed)
    assert all(getattr(public, name).__doc__ for name in public.__all__)
    if module in ("pymoo_bio", "nevergrad_bio"):
        assert set(ALGORITHMS) <= set(public.__all__)

"""The `bio-bench` command. Each subcommand has a flag for each parameter of its Python function."""

import argparse
import inspect
import os
import sys
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

from bio_bench.baselines import BASELINES
from bio_bench.baselines.swarms import SWARM_BASELINES
from bio_bench.commands.bias import bias
from bio_bench.commands.compare import compare, report
from bio_bench.commands.dynamics import dynamics
from bio_bench.commands.reproduce.experiments import PAPERS
from bio_bench.commands.reproduce.run import reproduce
from bio_bench.exceptions import StudyError
from bio_bench.specs.problem_registry import registry
from pymoo_bio import ALGORITHMS

_EXIT_ALL_RUNS_FAILED = 1
_EXIT_INVALID_INPUT = 2
_EXIT_INTERRUPTED = 130  # 128 + SIGINT
_EXIT_BROKEN_PIPE = 141  # 128 + SIGPIPE


class _Flag(NamedTuple):
    """The arguments of `add_argument` for one parameter."""

    value_type: type
    metavar: str
    help_text: str


_FLAGS = {
    "algorithms": _Flag(
        str, "A,B", "NAME, NAME+polish, NAME+unbiased, 'NAME(key=value)', 'NAME(key=[a,b])', ng:NAME or file.py:name"
    ),
    "problems": _Flag(str, "P,Q", "suite, suite/member, suite/f1-f13, 'suite/member(key=value)' or file.py:name"),
    "budget": _Flag(
        str, "N", "evaluations per run: 5000, 1e4 or 10k; 100D for 100 per variable; 10%% of the official budget"
    ),
    "iterations": _Flag(int, "T", "iterations per run, instead of a budget"),
    "ablate": _Flag(str, "NAME", "run this algorithm unmodified, and with each of its strategies disabled in turn"),
    "variables": _Flag(int, "I", "the 1-based indices of the two variables of the search history"),
    "runs": _Flag(int, "R", "runs per algorithm and problem"),
    "seed": _Flag(int, "S", "the seed from which each run's seed is derived"),
    "dim": _Flag(int, "D", "number of variables of the scalable problems"),
    "shift": _Flag(int, "SEED", "shift the optimum of the scalable functions"),
    "rotate": _Flag(int, "SEED", "rotate the scalable functions"),
    "table": _Flag(int, "N", "reproduce only this table of the paper"),
    "reading": _Flag(str, "NAME", "run this alternative interpretation of the paper's algorithm"),
    "out": _Flag(str, "DIR", "store the study and its results in this directory; the same command resumes it"),
    "reference": _Flag(str, "A", "test the other algorithms against this one, instead of the best ranked"),
    "tolerance": _Flag(float, "E", "the absolute error up to which a feasible run is a success"),
    "margin": _Flag(
        float, "FRACTION", "print win rates, in which median errors tie up to this relative difference: 0.01 for 1%%"
    ),
    "jobs": _Flag(int, "N", "number of processes, or -1 for all cores"),
    "scheduler": _Flag(str, "ADDRESS", "run on the Dask cluster with this scheduler"),
}

# The flags that take several values in `compare` only.
_MULTIPLE_VALUE_HELP = {
    "budget": "several space-separated values give win rates at each budget",
    "dim": "several space-separated values run each problem in each dimension",
}


def list_names() -> None:
    """List the algorithms and the problems."""
    names_by_title = {
        "This project's algorithms (the published ones also as NAME+polish and NAME+unbiased)": list(ALGORITHMS),
        "Swarm baselines from the papers": [baseline.__name__ for baseline in SWARM_BASELINES],
    }
    for name, baseline in BASELINES.items():
        title = f"Baselines that need the extra {baseline.extra!r}" if baseline.extra else "Baselines"
        names_by_title.setdefault(title, []).append(name)
    names_by_title["Other algorithms"] = ["ng:NAME (any nevergrad optimizer),", "path/to/file.py:name"]
    for suite in registry.SUITES:
        names_by_title[f"Suite {suite}"] = registry.list_problems(suite)
    for title, names in names_by_title.items():
        paragraph = textwrap.fill(" ".join(names), 110)
        print(f"{title}\n{textwrap.indent(paragraph, '  ')}\n")


def main(argv: list[str] | None = None) -> int:
    """Run the command line `argv`, and return the exit status."""
    parser, _ = _create_parsers()
    arguments = vars(parser.parse_args(argv))
    command = arguments.pop("command")
    try:
        table = command(**arguments)
    except BrokenPipeError:
        # A reader such as `head` has closed the pipe. Redirect stdout, so that the flush at exit does not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _EXIT_BROKEN_PIPE
    except (StudyError, OSError) as error:
        print(f"bio-bench: {error}", file=sys.stderr)
        return _EXIT_INVALID_INPUT
    except KeyboardInterrupt:
        if arguments.get("out"):
            hint = "Finished runs are stored; the same command resumes."
        else:
            hint = "Use --out to store finished runs."
        print(f"\nbio-bench: interrupted. {hint}", file=sys.stderr)
        return _EXIT_INTERRUPTED
    if failed_labels := getattr(table, "attrs", {}).get("all_failed"):
        print(f"bio-bench: every run failed for {', '.join(failed_labels)}.", file=sys.stderr)
        return _EXIT_ALL_RUNS_FAILED
    return 0


class _CommaJoinAction(argparse.Action):
    """An argparse action that joins its values with commas, since the shell splits an unquoted `SDARO, DE` in two."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        setattr(namespace, self.dest, ",".join(values))


def format_help_texts() -> dict[str, str]:
    """Return the `--help` text of each subcommand, keyed by a name such as "bio-bench compare"."""
    _, subparsers = _create_parsers()
    return {subparser.prog: subparser.format_help() for subparser in subparsers}


def _create_parsers() -> tuple[argparse.ArgumentParser, list[argparse.ArgumentParser]]:
    """Return the top-level parser and the parsers of its subcommands."""
    parser = argparse.ArgumentParser(prog="bio-bench", description="Compare optimizers at equal budgets.")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def add_command(name: str, command: Callable[..., object]) -> argparse.ArgumentParser:
        summary = (command.__doc__ or "").split("\n")[0]
        subparser = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        subparser.set_defaults(command=command)
        for parameter in inspect.signature(command).parameters.values():
            _add_flag(subparser, command, parameter)
        return subparser

    add_command("compare", compare)
    report_parser = add_command("report", report)
    report_parser.add_argument("folder", metavar="DIR", help="the --out directory of a comparison, or a journal")
    reproduce_parser = add_command("reproduce", reproduce)
    reproduce_parser.add_argument("paper", metavar="PAPER", help=", ".join(PAPERS))
    add_command("bias", bias)
    add_command("dynamics", dynamics)
    add_command("list", list_names)
    return parser, list(subparsers.choices.values())


def _add_flag(parser: argparse.ArgumentParser, command: Callable[..., object], parameter: inspect.Parameter) -> None:
    """Add the flag for one `parameter` of `command` to `parser`, if it has one. The command line is always verbose."""
    name = parameter.name
    if name == "verbose":
        parser.set_defaults(verbose=True)
        return
    if name == "verify":
        help_text = "reuse stored runs of your own problems and algorithms without checking that they reproduce"
        parser.add_argument("--no-verify", dest="verify", action="store_false", help=help_text)
        return
    if name not in _FLAGS:
        return

    flag = _FLAGS[name]
    default = -1 if name == "jobs" else parameter.default
    help_text = flag.help_text
    if default is not None:
        help_text += " (default: %(default)s)"
    options: dict[str, Any] = {}
    if name in ("algorithms", "problems"):
        options = {"nargs": "+", "action": _CommaJoinAction}
    elif name == "variables":
        options = {"nargs": 2}
    elif command is compare and name in _MULTIPLE_VALUE_HELP:
        options = {"nargs": "+"}
        help_text += f"; {_MULTIPLE_VALUE_HELP[name]}"
    parser.add_argument(
        f"--{name}", type=flag.value_type, default=default, metavar=flag.metavar, help=help_text, **options
    )

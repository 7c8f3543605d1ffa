"""The keyword parameters and the failure reporting of the commands that run a study."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import pandas as pd

from bio_bench.exceptions import StudyError, validate_integer_option
from bio_bench.runner.study import ExecutionConfig, OutputDirectory
from bio_bench.specs.user_modules import UserModule
from bio_bench.study_data import StudyData

_COMMON_PARAMETER_DOCS = """seed : int, default 1
    The seed from which each run's seed is derived.
out : path, optional
    A directory for the stored runs and the results. A second call resumes or extends them.
jobs : int, default 1
    The number of processes, or -1 for all cores.
scheduler : str, optional
    The address of a Dask scheduler to run on instead.
verify : bool, default True
    Before reusing the runs in `out`, check by a few evaluations that your own problems and algorithms reproduce them.
verbose : bool, default False
    Show a progress bar and the results.
"""


@dataclasses.dataclass
class CommonOptions:
    """The keyword parameters that `compare`, `bias` and `reproduce` share. The field names are public."""

    seed: int = 1
    out: OutputDirectory = None
    jobs: int = 1
    scheduler: str | None = None
    verify: bool = True
    verbose: bool = False

    def __post_init__(self) -> None:
        self.seed = validate_integer_option("seed", self.seed, 0)
        if not isinstance(self.verify, bool):
            raise StudyError(f"verify must be True or False, got {self.verify!r:.80}.")
        self.execution_config = ExecutionConfig(self.jobs, self.scheduler, self.verbose)


def with_common_keywords(command: Callable[..., pd.DataFrame]) -> Callable[..., pd.DataFrame]:
    """Replace the parameter `common` of `command`, and that line of its docstring, by the fields of `CommonOptions`."""
    fields = dataclasses.fields(CommonOptions)

    @functools.wraps(command)
    def run_command(*args: Any, **kwargs: Any) -> pd.DataFrame:
        common_kwargs = {field.name: kwargs.pop(field.name) for field in fields if field.name in kwargs}
        common = CommonOptions(**common_kwargs)
        UserModule.invalidate_modules()
        return command(*args, **kwargs, common=common)

    signature = inspect.signature(command)
    parameters = [parameter for name, parameter in signature.parameters.items() if name != "common"]
    parameters += [
        inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=field.type)
        for field in fields
    ]
    run_command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    docstring = inspect.cleandoc(command.__doc__ or "")
    run_command.__doc__ = docstring.replace("\ncommon\n", "\n" + _COMMON_PARAMETER_DOCS)
    return run_command


def attach_failed_labels(table: pd.DataFrame, *studies: StudyData) -> pd.DataFrame:
    """Set `table.attrs["all_failed"]` to the algorithms and problems whose runs all failed, and return `table`.

    The command line derives its exit status from this attribute.
    """
    failed_labels = []
    for study in studies:
        for column in ("algorithm", "problem"):
            for label, error_messages in study.runs.groupby(column, sort=False)["error"]:
                if (error_messages != "").all():
                    failed_labels.append(label)
    table.attrs["all_failed"] = failed_labels
    return table

"""The data types of a study that the storage, the analysis and the reports share."""

import io
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymoo_bio.core.points import Array

_FRONT_CHECKPOINT_STEP_COUNT = 8


@dataclass(frozen=True)
class StudySettings:
    """The seed and the termination criterion of all runs of a study. The field names are stored.

    Either `budget` limits the evaluations, or `iterations` limits the iterations, as in the papers. A `budget` such as
    "100D" or "10%" depends on the problem.
    """

    seed: int
    budget: int | str | None = None
    iterations: int | None = None


class RunKey(NamedTuple):
    """The primary key of a run: two labels and the run's index. The run's seed depends on the order of the fields."""

    algorithm: str
    problem: str
    run: int


@dataclass
class StudyData:
    """A stored study in memory: its settings, package versions, and tables of algorithms, problems and runs.

    `algorithms` and `problems` are indexed by label, in the order of insertion.
    """

    settings: StudySettings
    versions: dict[str, str]
    algorithms: pd.DataFrame
    problems: pd.DataFrame
    runs: pd.DataFrame

    @property
    def is_multi_objective(self) -> bool:
        return "n_obj" in self.problems and bool((self.problems["n_obj"] > 1).any())

    def get_budget(self, problem: str) -> int:
        """Return the number of evaluations per run on the problem with this label."""
        return int(self.problems.loc[problem, "budget"])


def compute_checkpoints(budget: int, step_count: int = 32) -> Array:
    """Return the evaluation counts at which a run's progress is recorded, in ascending order.

    They are the rounded union of `step_count` geometrically spaced and `step_count` evenly spaced counts.
    """
    geometric_counts = np.geomspace(1, budget, step_count)
    linear_counts = np.linspace(0, budget, step_count + 1)[1:]
    counts = np.concatenate([geometric_counts, linear_counts])
    return np.unique(np.rint(counts).clip(1, budget).astype(int))


def compute_front_checkpoints(budget: int) -> Array:
    """Return the checkpoints of a multi-objective run. They are fewer, since each costs a hypervolume computation."""
    return compute_checkpoints(budget, _FRONT_CHECKPOINT_STEP_COUNT)


def serialize_array(array: Array) -> bytes:
    """Return `array` as floats in NumPy's .npy format."""
    buffer = io.BytesIO()
    np.save(buffer, np.asarray(array, float), allow_pickle=False)
    return buffer.getvalue()


def deserialize_array(blob: object) -> Array | None:
    """Invert `serialize_array`. Return None if `blob` is not bytes, as for an SQL NULL."""
    if not isinstance(blob, bytes):
        return None
    return np.load(io.BytesIO(blob), allow_pickle=False)

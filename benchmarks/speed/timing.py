"""Measures processor time and peak memory, for the speed benchmarks."""

import statistics
import sys
import time
from collections.abc import Callable


def measure_cpu_seconds(function: Callable[[], object], repeat_count: int = 3) -> float:
    """Return the minimum processor time of `repeat_count` calls. The minimum is the least sensitive to other load."""
    durations = []
    for _ in range(repeat_count):
        start_time = time.process_time()
        function()
        durations.append(time.process_time() - start_time)
    return min(durations)


def measure_time_ratio(function: Callable[[], object], baseline: Callable[[], object], repeat_count: int) -> float:
    """Return the median ratio of the processor time of `function` to that of `baseline`, over `repeat_count` pairs.

    The calls alternate, which cancels any drift in the machine's speed.
    """
    ratios = [measure_cpu_seconds(function, 1) / measure_cpu_seconds(baseline, 1) for _ in range(repeat_count)]
    return statistics.median(ratios)


def get_peak_memory_mb() -> float:
    """Return the peak resident set size of this process, in units of 2**20 bytes."""
    import resource  # deferred, since Windows does not have it

    units_per_mb = 2**20 if sys.platform == "darwin" else 2**10  # macOS reports bytes, and Linux kilobytes
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_mb

"""An ask/tell interface for a local search. SLSQP takes callbacks, so it runs in a greenlet that can be suspended."""

import copy
import threading
import warnings
from functools import partial
from typing import Any

import numpy as np
from greenlet import getcurrent, greenlet

from pymoo_bio.core.local_search.slsqp import SlsqpLocalSearch
from pymoo_bio.core.points import Array, BatchGenerator, Points


class LocalSearchCoroutine:
    """A local search that is driven by `ask` and `tell`, and is suspended in between.

    A greenlet cannot be copied, pickled or resumed from another thread. In these cases a new greenlet replays the
    current pass of `local_search` from its cached results.
    """

    def __init__(self, local_search: SlsqpLocalSearch) -> None:
        self.local_search = local_search
        self._pending_batch: Array | None = None
        self._has_started = False
        self._greenlet: greenlet | None = None
        self._thread: threading.Thread | None = None

    def __copy__(self) -> LocalSearchCoroutine:
        clone = LocalSearchCoroutine(copy.copy(self.local_search))
        clone._pending_batch = self._pending_batch
        clone._has_started = self._has_started
        return clone

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_greenlet": None, "_thread": None}

    def ask(self) -> Array | None:
        """Return the batch whose results the local search needs next, or None if it has terminated."""
        if not self._has_started:
            self._has_started = True
            self._start_greenlet()
        return self._pending_batch

    def tell(self, points: Points) -> None:
        """Resume the local search with `points`, the results of the batch from `ask`."""
        if self._thread is not threading.current_thread():
            evaluated_batch = self._pending_batch
            self._start_greenlet()
            if self._pending_batch is None or not np.array_equal(evaluated_batch, self._pending_batch):
                return  # The replay has diverged, because another processor rounds differently.
        self._resume_greenlet(points)

    def iter_batches(self) -> BatchGenerator[None]:
        """Yield each batch and receive its results, until the local search terminates."""
        while (X := self.ask()) is not None:
            points = yield X
            self.tell(points)

    def _start_greenlet(self) -> None:
        """Run the local search in a new greenlet, up to the first batch whose results are not cached."""
        # The greenlet must not refer to this object, or neither would ever be freed.
        self._greenlet = greenlet(partial(self.local_search.run, _wait_for_results))
        self._thread = threading.current_thread()
        self._resume_greenlet()

    def _resume_greenlet(self, *results: Points) -> None:
        assert self._greenlet is not None
        self._greenlet.parent = getcurrent()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # Overflows, and SciPy's warning of a clipped step.
            self._pending_batch = self._greenlet.switch(*results)


def _wait_for_results(X: Array) -> Points:
    """Pass the batch `X` to the parent greenlet, and suspend the current one until it receives the results."""
    return getcurrent().parent.switch(X)

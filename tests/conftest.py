import gc
import logging
import time

import pytest

from tests.helpers.common import PACKAGES_WITHOUT_WHEELS


def pytest_collection_finish():
    """Exclude the imported libraries and tests from garbage collection, which would traverse them repeatedly."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip a test that fails because a package without wheels for this Python is missing."""
    try:
        return (yield)
    except Exception as error:
        cause = error
        while cause is not None:
            if isinstance(cause, ModuleNotFoundError) and cause.name in PACKAGES_WITHOUT_WHEELS:
                pytest.skip(f"{cause.name} has no wheel for this Python")
            cause = cause.__context__
        raise


@pytest.fixture
def restore_logger():
    """Restore the level and the handlers of the logger `pymoo_bio` after the test."""
    logger = logging.getLogger("pymoo_bio")
    yield
    logger.setLevel(logging.NOTSET)
    for handler in list(logger.handlers):
        logger.removeHandler(handler)
        handler.close()


@pytest.fixture
def clock(monkeypatch):
    """Return a list whose length replaces `time.time()`, so that appending to it advances the clock by a second."""
    ticks = []
    monkeypatch.setattr(time, "time", lambda: float(len(ticks)))
    return ticks

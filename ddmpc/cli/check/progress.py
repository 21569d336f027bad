"""Show the stages that the library logs, once the work has taken long enough to wonder."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import QueueHandler
from queue import SimpleQueue

PATIENCE = 2.0  # seconds of silence before the first line
_REPEAT = 5  # a long stage is shown again after this many times that


@contextmanager
def progress() -> Iterator[None]:
    """Print the current stage and the time so far to standard error. Quick work stays silent."""
    records: SimpleQueue[logging.LogRecord] = SimpleQueue()
    logger, handler, done = logging.getLogger("ddmpc"), QueueHandler(records), threading.Event()
    start, level = time.monotonic(), logger.level

    def report() -> None:
        stage, shown, waited = "", "", 0
        while not done.wait(PATIENCE):
            while not records.empty():
                stage = records.get().getMessage()
            waited += 1
            if stage != shown or waited >= _REPEAT:
                print(f"{time.monotonic() - start:4.0f} s  {stage}", file=sys.stderr, flush=True)
                shown, waited = stage, 0

    thread = threading.Thread(target=report, daemon=True)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        logger.removeHandler(handler)
        logger.setLevel(level)

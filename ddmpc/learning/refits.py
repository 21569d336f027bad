"""Fits made while an experiment goes on."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, Self

from ddmpc.errors import DataError, SettingError, collect_warnings


class Refits:
    """Runs one fit at a time. One that the log does not yet allow comes to nothing.

    Args:
        apart: Fit in another process, so that no sample waits for it. A thread would hold the
            interpreter's lock for too long. Otherwise a fit is made at once, and so a seed decides
            the whole experiment.

    Attributes:
        trouble: Why the last fit came to nothing, if it did.
    """

    def __init__(self, apart: bool) -> None:
        self._pending: Future | None = None
        self._pool, self.trouble = None, ""
        if apart:
            from joblib.externals.loky import ProcessPoolExecutor

            self._pool = ProcessPoolExecutor(1)
            self._pool.submit(_attempt, int).result()  # it starts before the plant's clock does

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)

    @property
    def busy(self) -> bool:
        """Whether a fit has been started, and its result not yet taken."""
        return self._pending is not None

    def start(self, fit: Callable[..., Any], *arguments: Any) -> None:
        """Begin `fit(*arguments)`."""
        if self._pool is not None:
            self._pending = self._pool.submit(_attempt, partial(fit, *arguments))
        else:
            self._pending = Future()
            self._pending.set_result(_attempt(partial(fit, *arguments)))

    def take(self) -> Any:
        """The result of a fit that has ended since the last call, or None."""
        if self._pending is None or not self._pending.done():
            return None
        (result, self.trouble), self._pending = self._pending.result(), None
        return result


def _attempt(fit: Callable[[], Any]) -> tuple[Any, str]:
    """The result, or why there is none. What a half-made log is warned of may yet pass."""
    with collect_warnings():
        try:
            return fit(), ""
        except (DataError, SettingError) as error:
            return None, str(error)

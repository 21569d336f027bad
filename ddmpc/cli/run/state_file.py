"""The running state that `ddmpc run --write` keeps beside a controller's file."""

import sys
import time
from pathlib import Path

from ddmpc.controllers import StochasticMPC
from ddmpc.errors import DataError, MissingExtraError, SettingError

_SAVING = 60.0  # seconds between saves


class StateFile:
    """One run at a time holds it. It gives a controller what was learnt, and never a setting.

    Raises:
        SettingError: Another run of this file is writing to the plant.
    """

    def __init__(self, file: Path, controller: StochasticMPC) -> None:
        try:
            from filelock import FileLock, Timeout
        except ModuleNotFoundError as error:
            raise MissingExtraError(
                '--write needs filelock: pip install "ddmpc[opcua]".'
            ) from error
        self._file, self._path = file, file.with_suffix(".state.ddmpc")
        self._controller, self._saved = controller, time.monotonic()
        self._left: float | None = None
        self._lock = FileLock(f"{file.resolve()}.lock")
        try:
            self._lock.acquire(blocking=False)
        except Timeout:
            raise SettingError(
                f"Another ddmpc run --write of {file} is in control. Stop that one first, or leave "
                "out --write to watch."
            ) from None

    def restore(self) -> None:
        """Give the controller what the last run learnt, if that still applies."""
        if not self._path.exists():
            return
        if (left := self._path.stat().st_mtime) < self._file.stat().st_mtime:
            print(f"{self._file} is newer than {self._path}, so the run starts afresh.")
            return
        try:
            self._controller.inherit(StochasticMPC.load(self._path))
        except DataError as error:
            print(f"warning: {self._path} is not used. {error}", file=sys.stderr)
            return
        print(f"Going on from {self._path}, with the settings of {self._file}.")
        self._left = left

    def paused(self, sample_time: float) -> int:
        """The samples that have gone by since that run."""
        return 0 if self._left is None else max(int((time.time() - self._left) / sample_time), 0)

    def save(self, if_due: bool = False) -> None:
        """A failure is reported, and does not stop the plant."""
        if if_due and time.monotonic() < self._saved + _SAVING:
            return
        try:
            self._controller.save(self._path)
        except (OSError, ValueError) as error:
            print(f"warning: the state was not saved: {error}", file=sys.stderr)
        self._saved = time.monotonic()

    def close(self) -> None:
        """Let another run have it."""
        self._lock.release()

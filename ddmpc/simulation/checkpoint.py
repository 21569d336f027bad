"""A folder of finished work, each piece filed under a hash of all that it depends on."""

import os
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ddmpc.errors import SettingError
from ddmpc.simulation.fingerprint import fingerprint


@dataclass(frozen=True)
class Checkpoint:
    """The part of a folder that belongs to some settings. Several processes may share it."""

    folder: Path
    settings: str = ""  # their fingerprint

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> Self:
        """The whole of this folder, which is made if need be."""
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
        except (OSError, TypeError) as cause:
            raise SettingError(f"checkpoint must name a folder, not {folder!r}: {cause}") from None
        return cls(Path(folder).resolve(), fingerprint(cls))  # that has the library's version

    def given(self, settings: Any, what: str, strict: bool = True) -> Self:
        """The part for these further settings, which an error calls `what`."""
        try:
            return type(self)(self.folder, fingerprint([self.settings, settings], strict))
        except TypeError as cause:
            raise SettingError(
                f"checkpoint cannot tell whether {what} has changed, as that holds {cause}. Make "
                "that object inside a function, and pass the function."
            ) from None

    def load(self, key: Any) -> Any:
        """What was saved under `key`, or None."""
        import joblib

        try:
            return joblib.load(self._path(key))
        except Exception:  # Missing, or damaged in any of many ways: the work is done again.
            return None

    def save(self, key: Any, value: Any) -> None:
        """Keep `value`, whole or not at all."""
        import joblib

        draft = self.folder / f"{uuid.uuid4().hex}.part"
        try:
            joblib.dump(value, draft)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        return self.folder / f"{fingerprint([self.settings, key])}.pkl"

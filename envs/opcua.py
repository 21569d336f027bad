"""A plant behind an OPC UA server."""

import time
from collections.abc import Container, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ddmpc.arguments import Array, Bounds
from ddmpc.envs.live import LivePlant, Safe
from ddmpc.errors import ControlError, MissingExtraError, SettingError
from ddmpc.storage import FilePath

_TIMEOUTS = 1.0, 4.0  # seconds for an answer: the sample time, within these
# Seconds for which a server or a gateway is taken to sit on a write that it has not answered, and
# between the safe inputs that are written meanwhile.
_IN_DOUBT, _AGAIN = 5.0, 0.25


class OpcUaPlant(LivePlant):
    """A `LivePlant` whose channels are nodes of an OPC UA server. It needs the `opcua` extra.

    A value whose status is not good, or that has been forced by hand, is missing. An input is
    written in its node's own type: to an integer node, as the nearest integer within its bounds. A
    lost connection is made again, to the same namespaces, however the server numbers them then.

    Args:
        url: Such as "opc.tcp://plc:4840".
        inputs, outputs, disturbances: Each channel's name and its node id, such as
            "nsu=urn:plant;s=Level" or "ns=2;s=Level".
        sample_time, u_bounds, safe, log: As in `LivePlant`.
        heartbeat: A node that is toggled with each write, while the attribute `beating` is set.
        read_only: Do not ask for the right to write, and refuse to.
        user: The password is in the environment variable DDMPC_OPCUA_PASSWORD, or is asked for.
        certificate, key: This client's files, PEM or DER, to sign and encrypt with Basic256Sha256.
        server_certificate: The one that the server must have.
        insecure: Allow a user with no certificate, whose password may then cross the network in
            clear; and a certificate without the server's, so that the first one met is trusted.

    Attributes:
        types: The NumPy type of each input's node.
        stages: The inputs that `step` writes, as lists of indices. Each list goes out only once the
            one before it has been taken.

    Raises:
        ControlError: The first connection failed, or a node cannot serve as asked.
    """

    def __init__(
        self,
        url: str,
        sample_time: float,
        *,
        inputs: Mapping[str, str],
        outputs: Mapping[str, str],
        u_bounds: Bounds,
        safe: Safe,
        disturbances: Mapping[str, str] | None = None,
        log: FilePath | None = None,
        heartbeat: str | None = None,
        read_only: bool = False,
        user: str | None = None,
        certificate: FilePath | None = None,
        key: FilePath | None = None,
        server_certificate: FilePath | None = None,
        insecure: bool = False,
    ) -> None:
        try:
            from ddmpc.envs.opcua_link import Link
            from ddmpc.envs.opcua_login import Login
        except ModuleNotFoundError as error:
            raise MissingExtraError('OPC UA needs asyncua: pip install "ddmpc[opcua]".') from error
        measured = disturbances or {}
        names: Any = {"inputs": [*inputs], "outputs": [*outputs], "disturbances": [*measured]}
        super().__init__(
            self._read_nodes,
            self._write_nodes,
            sample_time,
            u_bounds=u_bounds,
            safe=safe,
            log=log,
            **names,
        )
        self.beating, self._beat, self._heartbeat = True, False, [heartbeat] if heartbeat else []
        written = [] if read_only else [*inputs.values(), *self._heartbeat]
        read = [*outputs.values(), *measured.values()]
        self.stages, self._in_doubt = [[*range(len(inputs))]], -np.inf
        self._sensors: Container[int] = range(len(read))
        login = Login(user, certificate, key, server_certificate, insecure)
        timeout = float(np.clip(self.sample_time, *_TIMEOUTS))
        self._link = Link(url, read, written, login, timeout)
        self.types = self._link.types[: len(inputs)]
        self._safe_for += 2 * self._link.handshake  # one that fails, and one more
        try:
            self._check_nodes([*inputs])
        except SettingError:
            self._link.close()
            raise

    def representable(self, u: Array) -> Array:
        if not self.types:
            raise SettingError("This plant is read_only, so its only action is None.")
        return np.array(list(map(nearest_value, u, *self._bounds, self.types)))

    def beat(self) -> None:
        """Toggle the heartbeat, if there is one and the link is up, with no input written."""
        with suppress(ControlError):
            self._toggle()

    def close(self) -> None:
        """Write the safe input, and disconnect."""
        try:
            super().close()
        finally:
            self._link.close()

    def _check_nodes(self, names: list[str]) -> None:
        """Only the server can tell whether two spellings name one node."""
        driven, beats = (ids := self._link.written_ids)[: len(names)], ids[len(names) :]
        if len(set(driven)) < len(driven):
            raise SettingError(f"Two of the inputs {names} have the same node.")
        if set(beats) & {*driven, *self._link.read_ids}:
            raise SettingError(
                f"The heartbeat would overwrite {self._heartbeat[0]}, which is a channel or a "
                "setting. Give it a node of its own."
            )
        for name, low, high, kind in zip(names, *self._bounds, self.types, strict=False):
            if not low <= nearest_value(0, low, high, kind) <= high:
                raise SettingError(
                    f"The node of {name!r} is {kind}, and holds no value within its bounds."
                )

    def _read_nodes(self) -> list[float]:
        return self._link.read(self._sensors)

    def _write_nodes(self, u: Array) -> None:
        before = self._link.unanswered
        try:
            for stage in self.stages:
                self._link.write({i: u[i] for i in stage})
        finally:
            if self._link.unanswered > before:
                self._in_doubt = self._link.unanswered + _IN_DOUBT
        if self.beating:  # only once the inputs have been taken
            self._toggle()

    def _toggle(self) -> None:
        if self._heartbeat and self.types:
            self._link.write({len(self.types): not self._beat})
            self._beat = not self._beat

    def _write_safe(self) -> None:
        """Again and again, for as long as an earlier write may still be carried out."""
        u, given = self.representable(np.nan_to_num(self._safe)), ~np.isnan(self._safe)
        if not given.any():
            return
        self._link.write(values := {int(i): u[i] for i in np.flatnonzero(given)})
        self.last_written = np.where(given, u, self.last_written)
        while time.monotonic() < self._in_doubt:
            time.sleep(_AGAIN)
            with suppress(ControlError):
                self._link.write(values)


def nearest_value(value: float, low: float, high: float, kind: np.dtype) -> float:
    """The value of this type that is nearest, of those within the bounds if there are any."""
    value = min(max(value, low), high)
    if kind.kind == "f":
        near = kind.type(np.clip(value, np.finfo(kind).min, np.finfo(kind).max))
        if not low <= float(near) <= high:
            near = np.nextafter(near, kind.type(np.inf if float(near) < low else -np.inf))
        return float(near)
    least, most = (0, 1) if kind.kind == "b" else (np.iinfo(kind).min, np.iinfo(kind).max)
    return float(np.clip(np.clip(np.floor(value + 0.5), np.ceil(low), np.floor(high)), least, most))

"""A plant behind an OPC UA server."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, Bounds
from ddmpc.envs.live import LivePlant
from ddmpc.errors import MissingExtraError, SettingError
from ddmpc.storage import FilePath

_TIMEOUTS = 1.0, 4.0  # seconds for an answer: the sample time, within these


class OpcUaPlant(LivePlant):
    """A `LivePlant` whose channels are nodes of an OPC UA server. It needs the `opcua` extra.

    A value whose status is not good is missing. An input is written in its node's own type: to an
    integer node, as the nearest integer within its bounds. A lost connection is made again.

    Args:
        url: Such as "opc.tcp://plc:4840".
        inputs, outputs, disturbances: Each channel's name and its node id, such as "ns=2;s=Level".
        sample_time, u_bounds, safe, log: As in `LivePlant`.
        heartbeat: A node that is toggled with each write, while the attribute `beating` is set.
        read_only: Do not ask for the right to write, and refuse to.
        user: The password is in the environment variable DDMPC_OPCUA_PASSWORD, or is asked for.
        certificate, key: This client's files, PEM or DER, to sign and encrypt with Basic256Sha256.
        server_certificate: The one that the server must have. Without it, any is taken.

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
        safe: ArrayLike | Mapping[str, float],
        disturbances: Mapping[str, str] | None = None,
        log: FilePath | None = None,
        heartbeat: str | None = None,
        read_only: bool = False,
        user: str | None = None,
        certificate: FilePath | None = None,
        key: FilePath | None = None,
        server_certificate: FilePath | None = None,
    ) -> None:
        try:
            from ddmpc.envs.opcua_link import Link, Login, parsed_node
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
        driven = list(map(parsed_node, inputs.values()))
        if len(set(driven)) < len(driven):
            raise SettingError(f"Two of the inputs {[*inputs]} have the same node.")
        if heartbeat and parsed_node(heartbeat) in [*driven, *map(parsed_node, read)]:
            raise SettingError(
                f"The heartbeat would overwrite {heartbeat}, which is a channel or a reference. "
                "Give it a node of its own."
            )
        login = Login.of(user, certificate, key, server_certificate)
        timeout = float(np.clip(self.sample_time, *_TIMEOUTS))
        self._link = Link(url, read, written, login, timeout)
        self._types = self._link.types[: len(inputs)]
        low, high = self._bounds
        for i, kind in enumerate(self._types):
            if not low[i] <= _nearest(self._safe[i], low[i], high[i], kind) <= high[i]:
                self._link.close()
                raise SettingError(
                    f"The node of {[*inputs][i]!r} is {kind}, and holds no value within its bounds."
                )

    def representable(self, u: Array) -> Array:
        if not self._types:
            raise SettingError("This plant is read_only, so its only action is None.")
        return np.array(list(map(_nearest, u, *self._bounds, self._types)))

    def make_safe(self) -> None:
        beating, self.beating = self.beating, False
        try:
            super().make_safe()
        finally:
            self.beating = beating

    def close(self) -> None:
        """Write the safe input, and disconnect."""
        try:
            super().close()
        finally:
            self._link.close()

    def _read_nodes(self) -> list[float]:
        return self._link.read()

    def _write_nodes(self, u: Array) -> None:
        self._link.write(dict(enumerate(u.tolist())))
        if self._heartbeat and self.beating:  # only once the inputs have been taken
            self._link.write({len(u): not self._beat})
            self._beat = not self._beat


def _nearest(value: float, low: float, high: float, kind: np.dtype) -> float:
    """The value of this type that is nearest, of those within the bounds if there are any."""
    value = min(max(value, low), high)
    if kind.kind == "f":
        near = kind.type(np.clip(value, np.finfo(kind).min, np.finfo(kind).max))
        if not low <= float(near) <= high:
            near = np.nextafter(near, kind.type(np.inf if float(near) < low else -np.inf))
        return float(near)
    least, most = (0, 1) if kind.kind == "b" else (np.iinfo(kind).min, np.iinfo(kind).max)
    return float(np.clip(np.clip(round(value), np.ceil(low), np.floor(high)), least, most))

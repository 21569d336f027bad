"""An OPC UA session that mends itself, on a thread of its own."""

import asyncio
import logging
import socket
import struct
import sys
import threading
import time
from collections.abc import Container, Coroutine
from contextlib import suppress
from typing import Any

import numpy as np
from asyncua import Client, ua

from ddmpc.envs.opcua_login import PASSWORD, Login
from ddmpc.envs.opcua_nodes import NUMBERS, Address, as_number, number_type
from ddmpc.errors import ControlError, SettingError

_RETRY = 0.5  # seconds between attempts to connect
_HANDSHAKE = 20.0  # seconds for each of its steps; a small PLC takes several for the cryptography
_SESSION = 60.0  # seconds for which a server is asked to keep a lost session; a PLC has few
_PROBE = 5.0  # seconds at most between signs of life, so that a dead link is mended between samples
_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
_LIMITS = {
    "read_attributes": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write_attributes": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
}


class _Client(Client):
    """Gives up sooner on the steps that need no cryptography, so that a dead path costs little."""

    greeting = _HANDSHAKE  # seconds

    async def connect_socket(self) -> None:
        await asyncio.wait_for(super().connect_socket(), self.greeting)

    async def send_hello(self) -> None:
        async with asyncio.timeout(self.greeting):
            if self.uaclient.protocol.is_closed:  # asyncua would wait for an answer all the same
                raise ConnectionError("the connection was closed at once")
            await super().send_hello()


class Link:
    """Reads some nodes and writes others. While it is down, both fail at once.

    Nothing is queued, and a connection that fails in a write is reset, so that TCP does not deliver
    what it still holds. So no stale input is sent when the server is back.

    Args:
        timeout: Seconds for the answer to a read or a write.

    Attributes:
        types: Those of the written nodes.
        read_ids, written_ids: The nodes, as the present session numbers them.
        handshake: The seconds that the last connection took to make.
        unanswered: The monotonic time at which a write last went out and had no answer.
    """

    def __init__(
        self, url: str, read: list[str], written: list[str], login: Login, timeout: float
    ) -> None:
        if "@" in url:
            raise SettingError(
                f"The URL must hold no user or password. Use the variable {PASSWORD}."
            )
        if not url.startswith("opc.tcp://"):
            raise SettingError(f"The URL must look like opc.tcp://host:4840, not {url!r}.")
        # Its records hold whole requests, a login among them, and a traceback for each retry.
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        self._url, self._login, self._timeout = url, login, timeout
        self._read, self._written = ([*map(Address.parse, each)] for each in (read, written))
        self._client: Client | None = None
        self._kinds: list[ua.VariantType] = []
        self._down, self._cause, self.unanswered = asyncio.Event(), "", -np.inf
        self._down.set()
        self._writing, self.handshake = False, _HANDSHAKE / 4
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        try:
            self._call(self._connect())
        except BaseException as error:
            self.close()
            if isinstance(error, Exception):
                raise ControlError(f"Cannot use {url}: {_cause(error)}.") from None
            raise
        self.types = [np.dtype(NUMBERS[kind.name]) for kind in self._kinds]
        self._keeper = asyncio.run_coroutine_threadsafe(self._keep(), self._loop)

    def read(self, measured: Container[int]) -> list[float]:
        """The values, with NaN for any that is not good, or is `measured` and has been forced."""
        values = self._call(self._read_all())
        return [as_number(value, i in measured) for i, value in enumerate(values)]

    def write(self, values: dict[int, float]) -> None:
        """Write these of the nodes."""
        for i, status in zip(values, self._call(self._write(values)), strict=True):
            if not status.is_good():
                raise ControlError(f"{self._written[i].text} answers {status.name}")

    def close(self) -> None:
        """Disconnect, and end the thread."""
        if not self._loop.is_closed():
            self._call(self._end())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def _call(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # after Ctrl-C, no more of it may follow the safe input

    async def _read_all(self) -> list[ua.DataValue]:
        return await self._request("read_attributes", self.read_ids)

    async def _write(self, values: dict[int, float]) -> list[ua.StatusCode]:
        each = (ua.Variant(self.types[i].type(v).item(), self._kinds[i]) for i, v in values.items())
        # With no time stamp, which many servers refuse to take.
        data = [ua.DataValue(variant, SourceTimestamp=None) for variant in each]
        self._writing = sent = not self._down.is_set()
        try:
            nodes = [self.written_ids[i] for i in values]
            return await self._request("write_attributes", nodes, data)
        except BaseException:
            self.unanswered = time.monotonic() if sent else self.unanswered
            raise
        finally:
            self._writing = False

    async def _request(self, service: str, *lists: list[Any]) -> list[Any]:
        """The results for each entry of the `lists`, in as many requests as the server needs."""
        if (client := self._client) is not None and not self._down.is_set():
            results, most = [], self._most[service] or sys.maxsize
            try:
                async with asyncio.timeout(self._timeout):
                    for k in range(0, len(lists[0]), most):
                        parts = (each[k : k + most] for each in lists)
                        call = getattr(client.uaclient, service)
                        results += await call(*parts, ua.AttributeIds.Value)
                return results
            except Exception as error:
                self._lost(client, error)
        raise ControlError(f"the link to {self._url} is down ({self._cause})")

    def _lost(self, client: Client, error: Exception) -> None:
        """Have the connection made again. Without a write in it, its session is closed first."""
        if self._down.is_set() or client is not self._client or client is None:
            return
        self._cause = _cause(error)
        self._down.set()
        protocol = client.uaclient.protocol
        if self._writing and protocol and (transport := protocol.transport):
            with suppress(OSError):
                stream = transport.get_extra_info("socket")
                stream.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
            transport.abort()

    async def _connect(self) -> None:
        started = time.monotonic()
        # asyncua's own probe is left idle: it cannot know what timeout the server will grant.
        self._client = client = _Client(self._url, _HANDSHAKE, watchdog_intervall=1e6)
        client.greeting = max(self._timeout, self.handshake)
        client.session_timeout = int(1000 * _SESSION)

        async def lost(error: Exception) -> None:
            self._lost(client, error)

        client.connection_lost_callback = lost
        await self._login.apply(client)
        await client.connect()
        table = await client.get_namespace_array()
        self._read = [address.pinned(table) for address in self._read]
        self._written = [address.pinned(table) for address in self._written]
        self.read_ids = [address.located(table) for address in self._read]
        self.written_ids = [address.located(table) for address in self._written]
        for node, address in zip(self.read_ids, self._read, strict=True):
            await number_type(client, node, address.text, ua.AccessLevel.CurrentRead)
        kinds = [
            await number_type(client, node, address.text, ua.AccessLevel.CurrentWrite)
            for node, address in zip(self.written_ids, self._written, strict=True)
        ]
        if self._kinds and kinds != self._kinds:
            raise ControlError("the type of a written node has changed")
        self._kinds, self._most = kinds, dict.fromkeys(_LIMITS, 0)
        for service, limit in _LIMITS.items():
            with suppress(ua.UaStatusCodeError):  # a server need not state them
                self._most[service] = await client.get_node(limit).read_value()
        self._probe = min(_PROBE, client.session_timeout / 1000 / 3 or _PROBE)
        self.handshake = time.monotonic() - started
        self._down.clear()

    async def _keep(self) -> None:
        state = [ua.NodeId(ua.ObjectIds.Server_ServerStatus_State)]
        while True:
            try:
                await asyncio.wait_for(self._down.wait(), self._probe)
            except TimeoutError:
                with suppress(ControlError):
                    await self._request("read_attributes", state)
                continue
            await self._disconnect()
            try:
                await self._connect()
            except Exception as error:
                self._cause = _cause(error)
                await asyncio.sleep(_RETRY)

    async def _disconnect(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with suppress(Exception):
                await asyncio.wait_for(client.disconnect(), _RETRY)
            with suppress(Exception):
                client.disconnect_socket()

    async def _end(self) -> None:
        if hasattr(self, "_keeper"):
            self._keeper.cancel()
        await self._disconnect()
        if rest := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in rest:
                task.cancel()
            await asyncio.wait(rest, timeout=_RETRY)


def _cause(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    return str(error) or type(error).__name__

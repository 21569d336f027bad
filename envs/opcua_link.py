"""An OPC UA session that mends itself, on a thread of its own."""

import asyncio
import getpass
import logging
import os
import sys
import threading
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from ddmpc.errors import ControlError, SettingError, warn
from ddmpc.storage import FilePath

PASSWORD = "DDMPC_OPCUA_PASSWORD"
_RETRY = 0.5  # seconds between attempts to connect
_SESSION = 60_000  # milliseconds for which a server keeps a lost session; a PLC has room for few
_NUMBERS = {
    "Boolean": "?", "SByte": "i1", "Byte": "u1", "Int16": "i2", "UInt16": "u2", "Int32": "i4",
    "UInt32": "u4", "Int64": "i8", "UInt64": "u8", "Float": "f4", "Double": "f8",
}  # fmt: skip


@dataclass(frozen=True)
class Login:
    """Who the client is."""

    user: str | None
    password: str = field(repr=False)
    files: tuple[Path, ...]

    @classmethod
    def of(cls, user: str | None, *files: FilePath | None) -> Self:
        """From a user's name, and the files of the certificate, its key and the server's."""
        if any(files) and not all(files[:2]):
            raise SettingError("A secure connection needs both a certificate and its key.")
        password = os.environ.get(PASSWORD, "")
        if user and PASSWORD not in os.environ:
            if not sys.stdin.isatty():
                raise SettingError(f"Put the password of {user!r} in the variable {PASSWORD}.")
            password = getpass.getpass(f"Password of {user}: ")
        if user and not any(files):
            warn("With no certificate the password may cross the network unencrypted.")
        return cls(user, password, tuple(Path(file).resolve(True) for file in files if file))

    async def apply(self, client: Client) -> None:
        if self.user:
            client.set_user(self.user)
            client.set_password(self.password)
        if self.files:
            own, key, *server = self.files
            extensions = (await uacrypto.load_certificate(own)).extensions
            with suppress(x509.ExtensionNotFound, IndexError):  # servers insist that these agree
                names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
                client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[
                    0
                ]
            policy, secret = security_policies.SecurityPolicyBasic256Sha256, None
            await client.set_security(policy, own, key, secret, str(server[0]) if server else None)


class Link:
    """Reads some nodes and writes others. While it is down, both fail at once.

    Nothing is queued, so no stale input is sent when the server is back.

    Attributes:
        types: Those of the written nodes.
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
        self._read, self._written = list(map(parsed_node, read)), list(map(parsed_node, written))
        self._client: Client | None = None
        self._kinds: list[ua.VariantType] = []
        self._down, self._cause = asyncio.Event(), ""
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
        self.types = [np.dtype(_NUMBERS[kind.name]) for kind in self._kinds]
        self._keeper = asyncio.run_coroutine_threadsafe(self._keep(), self._loop)

    def read(self) -> list[float]:
        """The values, with NaN for any whose status is not good."""
        values = self._call(self._request("read_attributes", self._read))
        good = (v.Value.Value if v.StatusCode.is_good() and v.Value else None for v in values)
        return [float(value) if isinstance(value, int | float) else np.nan for value in good]

    def write(self, values: dict[int, float]) -> None:
        """Write these of the nodes."""
        nodes = [self._written[i] for i in values]
        each = (ua.Variant(self.types[i].type(v).item(), self._kinds[i]) for i, v in values.items())
        # With no time stamp, which many servers refuse to take.
        data = [ua.DataValue(variant, SourceTimestamp=None) for variant in each]
        for node, status in zip(
            nodes, self._call(self._request("write_attributes", nodes, data)), strict=True
        ):
            if not status.is_good():
                raise ControlError(f"{node.to_string()} answers {status.name}")

    def close(self) -> None:
        """Disconnect, and end the thread."""
        if not self._loop.is_closed():
            self._call(self._end())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def _call(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    async def _request(self, service: str, *arguments: Any) -> Any:
        if self._client is not None and not self._down.is_set():
            try:
                request = getattr(self._client.uaclient, service)(*arguments, ua.AttributeIds.Value)
                return await asyncio.wait_for(request, self._timeout)
            except Exception as error:
                self._cause = _cause(error)
                self._down.set()
        raise ControlError(f"the link to {self._url} is down ({self._cause})")

    async def _connect(self) -> None:
        self._client = client = Client(
            self._url, self._timeout, watchdog_intervall=4 * self._timeout
        )
        client.session_timeout = _SESSION
        await self._login.apply(client)
        await client.connect()
        for node in self._read:
            await _kind(client, node, ua.AccessLevel.CurrentRead)
        kinds = [await _kind(client, node, ua.AccessLevel.CurrentWrite) for node in self._written]
        if self._kinds and kinds != self._kinds:
            raise ControlError("the type of a written node has changed")
        self._kinds = kinds
        self._down.clear()

    async def _keep(self) -> None:
        while await self._down.wait():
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


def parsed_node(text: str) -> ua.NodeId:
    """The node that this id names, which other spellings may name too."""
    try:
        return ua.NodeId.from_string(text)
    except (ua.UaError, ValueError):
        raise SettingError(
            f"{text!r} is no node id. Those look like ns=2;s=Level or ns=3;i=17."
        ) from None


async def _kind(client: Client, node_id: ua.NodeId, right: ua.AccessLevel) -> ua.VariantType:
    """The node's type, if it is one number to which this client has this right."""
    node, name = client.get_node(node_id), node_id.to_string()
    try:
        kind, rights = (
            await node.read_data_type_as_variant_type(),
            await node.get_user_access_level(),
        )
        rank = await node.read_value_rank()
    except ua.UaStatusCodeError as error:
        raise ControlError(f"{name} answers {type(error).__name__}") from None
    writes = right == ua.AccessLevel.CurrentWrite
    if rank >= 0 or (kind.name not in _NUMBERS and (writes or kind != ua.VariantType.Variant)):
        raise ControlError(f"{name} holds {'an array of ' * (rank >= 0)}{kind.name}, not a number")
    if right not in rights:
        raise ControlError(f"{name} may not be {'written' if writes else 'read'} by this user")
    return kind


def _cause(error: BaseException) -> str:
    return (
        "no answer in time"
        if isinstance(error, TimeoutError)
        else str(error) or type(error).__name__
    )

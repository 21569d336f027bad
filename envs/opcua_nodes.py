"""OPC UA nodes: their ids, which outlast a server's restart, and the numbers that they hold."""

from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
from asyncua import Client, ua

from ddmpc.errors import ControlError, SettingError

NUMBERS = {
    "Boolean": "?", "SByte": "i1", "Byte": "u1", "Int16": "i2", "UInt16": "u2", "Int32": "i4",
    "UInt32": "u4", "Int64": "i8", "UInt64": "u8", "Float": "f4", "Double": "f8",
}  # fmt: skip


class Address(NamedTuple):
    """A node, by the URI of its namespace. A server may renumber those whenever it restarts.

    Attributes:
        text: As the user wrote it.
        uri: None if that gave only an index, until the first connection has shown what it means.
    """

    text: str
    node: ua.NodeId
    uri: str | None

    @classmethod
    def parse(cls, text: str) -> "Address":
        """From an id such as "ns=2;s=Level" or "nsu=urn:plant;s=Level"."""
        try:
            node = ua.NodeId.from_string(text)
        except (ua.UaError, ValueError):
            raise SettingError(
                f"{text!r} is no node id. Those look like nsu=urn:plant;s=Level or ns=3;i=17."
            ) from None
        if getattr(node, "ServerIndex", None):
            raise SettingError(f"{text} is a node of another server. Connect to that one.")
        uri = getattr(node, "NamespaceUri", None)
        return cls(text, node, uri and unquote(uri))

    def pinned(self, namespaces: list[str]) -> "Address":
        """This address, with the URI that its index has in this table."""
        if self.uri is not None:
            return self
        if self.node.NamespaceIndex >= len(namespaces):
            raise ControlError(f"{self.text} is in none of the server's namespaces, {namespaces}")
        return self._replace(uri=namespaces[self.node.NamespaceIndex])

    def located(self, namespaces: list[str]) -> ua.NodeId:
        """The node's id in a session that has this table."""
        if self.uri not in namespaces:
            raise ControlError(f"the namespace {self.uri} of {self.text} is not in {namespaces}")
        return ua.NodeId(self.node.Identifier, namespaces.index(self.uri))


async def number_type(
    client: Client, node_id: ua.NodeId, name: str, right: ua.AccessLevel
) -> ua.VariantType:
    """The node's type, if it is one number to which this client has this right."""
    node = client.get_node(node_id)
    try:
        kind = await node.read_data_type_as_variant_type()
        rights, rank = await node.get_user_access_level(), await node.read_value_rank()
    except ua.UaStatusCodeError as error:
        raise ControlError(f"{name} answers {type(error).__name__}") from None
    writes = right == ua.AccessLevel.CurrentWrite
    if rank >= 0 or (kind.name not in NUMBERS and (writes or kind != ua.VariantType.Variant)):
        raise ControlError(f"{name} holds {'an array of ' * (rank >= 0)}{kind.name}, not a number")
    if right not in rights:
        raise ControlError(f"{name} may not be {'written' if writes else 'read'} by this user")
    return kind


def as_number(value: ua.DataValue, measured: bool) -> float:
    """NaN unless its status is good. A value forced by hand is no `measured` one."""
    status = value.StatusCode
    forced = status.value & 0xFFFF0000 == ua.StatusCodes.GoodLocalOverride
    if not status.is_good() or (forced and measured) or not value.Value:
        return np.nan
    return float(number) if isinstance(number := value.Value.Value, int | float) else np.nan

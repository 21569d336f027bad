"""Who an OPC UA client is, and which server it trusts."""

import getpass
import os
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from asyncua import Client
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from ddmpc.errors import SettingError
from ddmpc.storage import FilePath

PASSWORD = "DDMPC_OPCUA_PASSWORD"
_OR_INSECURE = "On a network that you trust, --insecure (insecure=True) does without."


class Login:
    """The arguments are `OpcUaPlant`'s. What would give a secret away is refused at once."""

    def __init__(
        self,
        user: str | None,
        certificate: FilePath | None,
        key: FilePath | None,
        server_certificate: FilePath | None,
        insecure: bool,
    ) -> None:
        if (certificate or key or server_certificate) and not (certificate and key):
            raise SettingError("A secure connection needs both a certificate and its key.")
        if user and not certificate and not insecure:
            raise SettingError(
                f"The password of {user!r} could cross the network in clear. Give a certificate, "
                f"its key and the server's certificate. {_OR_INSECURE}"
            )
        if certificate and not server_certificate and not insecure:
            raise SettingError(
                "Any machine at that address would be trusted. Export the server's certificate, "
                f"and give it as --server-certificate (server_certificate=). {_OR_INSECURE}"
            )
        self._own, self._key, self._server = (
            None if path is None else Path(path) for path in (certificate, key, server_certificate)
        )
        self._user, self._password = user, _password(user) if user else ""
        self._met: bytes | None = None

    async def apply(self, client: Client) -> None:
        """Prepare a client that is about to connect."""
        if self._user:
            client.set_user(self._user)
            client.set_password(self._password)
        if not (self._own and self._key):
            return
        own, parsed = await _read(self._own, uacrypto.load_certificate, "certificate")
        key, _ = await _read(self._key, uacrypto.load_private_key, "private key with no passphrase")
        server: Any = self._met
        if self._server:
            server, _ = await _read(self._server, uacrypto.load_certificate, "certificate")
        with suppress(x509.ExtensionNotFound, IndexError):  # servers insist that these agree
            names = parsed.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
        policy = security_policies.SecurityPolicyBasic256Sha256
        await client.set_security(policy, own, key, None, server)
        self._met = client.security_policy.peer_certificate  # no other, after a reconnection


def _password(user: str) -> str:
    if PASSWORD in os.environ:
        return os.environ[PASSWORD]
    if not sys.stdin.isatty():
        raise SettingError(f"Put the password of {user!r} in the variable {PASSWORD}.")
    return getpass.getpass(f"Password of {user}: ")


async def _read(
    path: Path, load: Callable[..., Awaitable[Any]], what: str
) -> tuple[uacrypto.CertProperties, Any]:
    """A file as asyncua takes it, and what it holds. Its content tells PEM from DER."""
    content = path.read_bytes()
    form = "pem" if b"-----BEGIN " in content else "der"
    try:
        return uacrypto.CertProperties(content, form), await load(content, extension=form)
    except (ValueError, TypeError):
        raise SettingError(f"{path} holds no {what}, in PEM or DER") from None

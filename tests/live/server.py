"""The example server with more nodes, a record of all writes, and a login if asked.

Usage: python server.py PORT FOLDER [secure]
"""

import asyncio
import logging
import sys
from pathlib import Path

from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto.permission_rules import User, UserRole

from ddmpc.envs.example_server import serve


class Operator:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        if (username, password) == ("operator", "open sesame"):
            return User(role=UserRole.User)
        return None


async def main(port, folder, secure=False):
    server = Server(user_manager=Operator() if secure else None)
    await server.init()
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    if secure:
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        await server.load_certificate(f"{folder}/server.der")
        await server.load_private_key(f"{folder}/server.pem")
    for name, value in {"Text": "hot", "Array": [1.0, 2.0]}.items():
        await server.nodes.objects.add_variable(ua.NodeId(name, 1), name, value)
    vague = await server.nodes.objects.add_variable(ua.NodeId("Uncertain", 1), "Uncertain", 1.0)
    status = ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue)
    await server.write_attribute_value(vague.nodeid, ua.DataValue(ua.Variant(1.0), status))

    def record(event, _):
        with Path(folder, "writes").open("a") as file:
            for each in event.request_params.NodesToWrite if event.is_external else ():
                print(each.NodeId.Identifier, float(each.Value.Value.Value), file=file)

    server.subscribe_server_callback(CallbackType.PreWrite, record)
    await serve(server, int(port))


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    asyncio.run(main(*sys.argv[1:]))

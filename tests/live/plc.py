"""A real server on loopback whose faults a test chooses, and a network that can fail."""

import asyncio
import logging
import socket
import threading

from asyncua import Server, ua

LOOP = asyncio.new_event_loop()
threading.Thread(target=LOOP.run_forever, daemon=True).start()
NODES = {
    "a": "Float", "b": "Int16", "c": "Boolean", "y": "Double", "goal": "Double", "most": "Double",
    "least": "Double", "auto": "Boolean", "beat": "Boolean",
}  # fmt: skip
SPACES = "urn:test:this", "urn:test:other"  # numbers 2 and 3, each with all the nodes


def call(coroutine):
    return asyncio.run_coroutine_threadsafe(coroutine, LOOP).result(30)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Plc:
    """Clients read `values` with their `statuses`, and `requests` lists what they have written.

    Attributes:
        refusing: The nodes that answer a write with an error; those in `taking` still take it.
        asked: The values of the last request, accepted or not.
        on_write: Is given each request's accepted values, before they are stored.
    """

    def __init__(self, prepare=None, **options):
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        self.port = free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        call(self._start(prepare, options))
        self.clear()

    def clear(self):
        self.values, self.statuses = dict.fromkeys(NODES, 0.0) | {"auto": 1.0}, {}
        self.refusing, self.taking, self.on_write = set(), set(), lambda request: None
        self.requests, self.spaces_written, self.largest_read = [], [], 0

    def written(self, name):
        return [request[name] for request in self.requests if name in request]

    def put_attribute(self, number, value, kind):
        data = ua.DataValue(ua.Variant(value, ua.VariantType[kind]))
        call(self.server.write_attribute_value(ua.NodeId(number), data))

    def stop(self):
        call(self.server.stop())

    async def _start(self, prepare, options):
        self.server = server = Server(**options)
        await server.init()
        server.set_endpoint(self.url)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        if prepare:
            await prepare(server)
        for space in SPACES:
            index = await server.register_namespace(space)
            for name, kind in NODES.items():
                first = ua.Variant(0, ua.VariantType[kind])
                node = await server.nodes.objects.add_variable(ua.NodeId(name, index), name, first)
                await node.set_writable()
        service = server.iserver.attribute_service
        self._stored_read, service.read = service.read, self._read
        self._stored_write, service.write = service.write, self._write
        await server.start()

    def _read(self, parameters, **keywords):
        results = self._stored_read(parameters, **keywords)
        self.largest_read = max(getattr(self, "largest_read", 0), len(results))
        for k, each in enumerate(parameters.NodesToRead):
            name = each.NodeId.Identifier
            if name in NODES and each.AttributeId == ua.AttributeIds.Value:
                kind = NODES[name]
                value = {"Int16": int, "Boolean": bool}.get(kind, float)(self.values[name])
                status = ua.StatusCode(self.statuses.get(name, "Good"))
                results[k] = ua.DataValue(ua.Variant(value, ua.VariantType[kind]), status)
        return results

    async def _write(self, parameters, *more, **keywords):
        asked = {w.NodeId.Identifier: w.Value.Value.Value for w in parameters.NodesToWrite}
        if not asked.keys() <= NODES.keys():
            return await self._stored_write(parameters, *more, **keywords)
        taken = {n: float(v) for n, v in asked.items() if n not in self.refusing - self.taking}
        self.asked = asked
        self.on_write(taken)
        self.values |= taken
        self.requests.append(taken)
        self.spaces_written += [w.NodeId.NamespaceIndex for w in parameters.NodesToWrite]
        return [ua.StatusCode("BadNotWritable" if n in self.refusing else "Good") for n in asked]


class Network:
    """Carries connections to a port.

    Attributes:
        sent: All that clients have sent.
        resets: How many connections they have reset.
    """

    def __init__(self, port):
        self.target, self.sent, self.resets, self.connections = port, b"", 0, []
        self._server = call(asyncio.start_server(self._serve, "127.0.0.1", port := free_port()))
        self.url, self._silent = f"opc.tcp://127.0.0.1:{port}", 0

    def cut(self):
        for end in self.connections:
            LOOP.call_soon_threadsafe(end.close)

    def fall_silent(self, more=0):
        """The present connections and `more` carry nothing, as when a firewall has lost them."""
        self._silent = len(self.connections) + more

    def stop(self):
        LOOP.call_soon_threadsafe(self._server.close)
        self.cut()

    async def _serve(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target)
        place = len(self.connections)
        self.connections.append(writer)

        async def carry(source, sink):
            try:
                while data := await source.read(2**16):
                    self.sent += data * (source is reader)
                    sink.write(data * (place >= self._silent))
            except ConnectionError:
                self.resets += source is reader
            sink.close()

        await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))

"""An OPC UA server with a simulated oven under PI control, to practise on. Ctrl-C ends it.

It listens on this machine alone. The PI loop gives way to a client that writes the heater, and
takes over again three seconds after the last such write.
"""

import argparse
import asyncio
import logging
import time
from contextlib import suppress
from typing import Any

import numpy as np
from asyncua import Server, ua
from asyncua.common.callback import CallbackType

_TICK, _WATCHDOG = 0.02, 3.0  # seconds
_LAGS, _GAIN = (4.0, 0.6), 0.8  # of the air and the element, in seconds; kelvin per per cent
_P, _I = 3.0, 0.8
_WEATHER = 1.5, 5.0  # the ambient's deviation from 20, and the seconds for which it lasts
# Each node's type and first value, and whether a client may write it.
NODES = {
    "Heater": ("Float", 37.5, True),
    "Temperature": ("Float", 50.0, False),
    "Ambient": ("Double", 20.0, False),
    "Setpoint": ("Int16", 50, True),
    "Heartbeat": ("Boolean", False, True),
    "Automatic": ("Boolean", True, True),
    "SensorBroken": ("Boolean", False, True),
}


async def serve(server: Server, port: int) -> None:
    """Add the oven to a server that has been initialised, and run both."""
    server.set_endpoint(url := f"opc.tcp://127.0.0.1:{port}")
    space, nodes, written = await server.register_namespace("urn:ddmpc:oven"), {}, [-np.inf]
    for name, (kind, value, writable) in NODES.items():
        first = ua.Variant(value, ua.VariantType[kind])
        nodes[name] = await server.nodes.objects.add_variable(ua.NodeId(name, space), name, first)
        await nodes[name].set_writable(writable)

    def heard(event: Any, _: Any) -> None:
        targets = [each.NodeId for each in event.request_params.NodesToWrite]
        if event.is_external and nodes["Heater"].nodeid in targets:
            written[0] = time.monotonic()

    async def put(name: str, value: float, status: int = ua.StatusCodes.Good) -> None:
        variant = ua.Variant(float(value), ua.VariantType[NODES[name][0]])
        await server.write_attribute_value(
            nodes[name].nodeid, ua.DataValue(variant, ua.StatusCode(status))
        )

    server.subscribe_server_callback(CallbackType.PostWrite, heard)
    rng, air, element, integral = np.random.default_rng(), 50.0, 37.5, 37.5
    async with server:
        ids = ", ".join(node.nodeid.to_string() for node in nodes.values())
        print(f"Serving {url} with {ids}", flush=True)  # noqa: T201
        last, ambient = time.monotonic(), 20.0
        while True:
            await asyncio.sleep(_TICK)
            elapsed, last = -last + (now := time.monotonic()), now
            heater, goal, broken = [
                await nodes[n].read_value() for n in ("Heater", "Setpoint", "SensorBroken")
            ]
            kept = np.exp(-elapsed / _WEATHER[1])
            ambient = 20 + kept * (ambient - 20) + rng.normal(0, _WEATHER[0] * np.sqrt(1 - kept**2))
            element += (np.clip(heater, 0, 100) - element) * -np.expm1(-elapsed / _LAGS[1])
            air += (ambient + _GAIN * element - air) * -np.expm1(-elapsed / _LAGS[0])
            reading, status = air + 0.05 * rng.normal(), "BadSensorFailure" if broken else "Good"
            await put("Temperature", reading, getattr(ua.StatusCodes, status))
            await put("Ambient", ambient)
            if now - written[0] < _WATCHDOG or broken:
                integral = heater - _P * (goal - air)
            else:
                integral += _I * (goal - reading) * min(elapsed, 1)
                heater = np.clip(integral + _P * (goal - reading), 0, 100)
                integral = heater - _P * (goal - reading)
                await put("Heater", heater)


async def _main(port: int) -> None:
    await (server := Server()).init()
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    await serve(server, port)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=4840)
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    with suppress(KeyboardInterrupt):
        asyncio.run(_main(parser.parse_args().port))

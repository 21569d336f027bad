"""The OPC UA link: the right machine, a safe input that is last, secrets, and a server's limits."""

import asyncio
import ssl
import time

import pytest
from asyncua import ua
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.internal_session import InternalSession
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

import ddmpc
from ddmpc.envs import OpcUaPlant
from tests.live.plc import SPACES, Network, Plc, call
from tests.live.rig import wait_for

IDS = ua.ObjectIds


def connect(url, space="ns=2", sample_time=0.3, outputs="y", **options):
    inputs, outputs = ({n: f"{space};s={n}" for n in each} for each in ("a", outputs))
    return OpcUaPlant(
        url, sample_time, inputs=inputs, outputs=outputs, u_bounds=(0, 80), safe=0, **options
    )


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr("ddmpc.envs.opcua._TIMEOUTS", (0.3, 0.3))
    monkeypatch.setattr("ddmpc.envs.opcua._IN_DOUBT", 1.0)


@pytest.mark.parametrize("space", ["ns=2", "nsu=urn:test:this"])
def test_writes_follow_a_namespace_that_is_renumbered_between_two_samples(plc, network, space):
    table = call(plc.server.get_namespace_array())
    try:
        with connect(network.url, space) as plant:
            plant.reset(), plant.step(10)
            plc.put_attribute(IDS.Server_NamespaceArray, [*table[:2], *SPACES[::-1]], "String")
            network.cut()
            wait_for(lambda: len(network.connections) == 2 and not plant._link._down.is_set())
            plant.reset(), plant.step(20)
    finally:
        plc.put_attribute(IDS.Server_NamespaceArray, table, "String")
    assert plc.spaces_written == [2, 3, 3] and plc.written("a") == [10, 20, 0]


def test_a_namespace_that_is_absent_and_a_node_that_is_named_twice_are_refused(plc):
    with pytest.raises(ddmpc.ControlError, match="urn:gone of nsu=urn:gone;s=y is not in"):
        connect(plc.url, "nsu=urn:gone")
    with pytest.raises(ddmpc.SettingError, match="heartbeat would overwrite"):
        connect(plc.url, heartbeat="nsu=urn:test:this;s=a")


def test_a_write_with_no_answer_cannot_outlast_the_safe_input(plc, network, quick):
    def land_late(request):  # as from a gateway that had queued it
        if request == {"a": 0} and plc.written("a") == [10]:
            asyncio.get_running_loop().call_soon(lambda: plc.values.update(a=80))

    with connect(network.url) as plant:
        plant.reset(), plant.step(10)
        network.fall_silent()
        plc.on_write = land_late
        plant.step(80)
    assert network.resets == 1 and plc.values["a"] == 0 and 80 not in plc.written("a")


def test_the_safe_input_is_tried_again_however_long_the_first_try_took(
    plc, network, quick, monkeypatch
):
    monkeypatch.setattr("ddmpc.envs.live._SAFE_FOR", 0.25)
    with connect(network.url) as plant:
        plant.reset(), plant.step(80)
        network.fall_silent()
    assert plc.written("a") == [80, 0]


def test_a_new_connection_that_stays_silent_is_soon_given_up(plc, network, quick):
    with connect(network.url) as plant:
        plant.reset(), plant.step(80)
        network.fall_silent(more=1)
    assert plc.written("a") == [80, 0] and len(network.connections) == 3


def test_a_short_session_is_kept_alive(plc, network, monkeypatch):
    for name in "min_session_timeout_ms", "max_session_timeout_ms":
        monkeypatch.setattr(plc.server.iserver, name, 600)
    with connect(network.url, sample_time=60) as plant:
        time.sleep(1.5)
        assert plant.reset()[0] == 0 and len(network.connections) == 1


def test_a_handshake_may_take_longer_than_a_request(plc, quick, monkeypatch):
    async def slowly(*arguments, create=InternalSession.create_session, **keywords):
        await asyncio.sleep(0.5)
        return await create(*arguments, **keywords)

    monkeypatch.setattr(InternalSession, "create_session", slowly)
    with connect(plc.url) as plant:
        assert plant.reset()[0] == 0


def test_no_read_has_more_nodes_than_the_server_takes(plc):
    limit = IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
    plc.put_attribute(limit, 2, "UInt32")
    plc.values |= {"y": 1, "goal": 2, "most": 3, "least": 4, "b": 5}
    try:
        with connect(plc.url, outputs=["y", "goal", "most", "least", "b"]) as plant:
            assert plant.reset()[0].tolist() == [1, 2, 3, 4, 5] and plc.largest_read == 2
    finally:
        plc.put_attribute(limit, 0, "UInt32")


@pytest.mark.parametrize(
    ("files", "message"),
    [({}, "in clear"), ({"certificate": "own.der", "key": "own.pem"}, "would be trusted")],
)
def test_a_password_in_clear_or_to_any_server_is_refused_before_connecting(network, files, message):
    with pytest.raises(ddmpc.SettingError, match=message):
        connect(network.url, user="operator", **files)
    assert not network.connections


class Doorman:
    def __init__(self):
        self.passwords = []

    def get_user(self, iserver, username=None, password=None, certificate=None):
        self.passwords += [password] * bool(password)
        return User(role=UserRole.User)


def make_certificate(folder, name):
    """As openssl names them: both PEM, and neither .pem."""
    key, uri = cert_gen.generate_private_key(), x509.UniformResourceIdentifier(f"urn:{name}")
    der = cert_gen.generate_self_signed_app_certificate(key, name, {}, [uri], [], 2)
    paths = folder / f"{name}.crt", folder / f"{name}.key"
    paths[0].write_text(ssl.DER_cert_to_PEM_cert(der.public_bytes(Encoding.DER)))
    paths[1].write_bytes(cert_gen.dump_private_key_as_pem(key))
    return paths


@pytest.mark.campaign
def test_only_the_server_that_is_trusted_gets_the_password_and_inputs(tmp_path, monkeypatch):
    def secured(name, doorman):
        certificate, key = make_certificate(tmp_path, name)

        async def prepare(server):
            server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
            await server.load_certificate(certificate, "pem")
            await server.load_private_key(key, None, "pem")

        return Plc(prepare, user_manager=doorman)

    monkeypatch.setattr("ddmpc.envs.opcua_link._HANDSHAKE", 2.0)  # the other will never answer
    monkeypatch.setenv("DDMPC_OPCUA_PASSWORD", "open sesame")
    plc, other = secured("plc", ours := Doorman()), secured("other", theirs := Doorman())
    network, (certificate, key) = Network(plc.port), make_certificate(tmp_path, "client")
    login = {"user": "operator", "certificate": certificate, "key": key}
    try:
        for trust in {"server_certificate": tmp_path / "plc.crt"}, {"insecure": True}:
            with connect(network.url, **login, **trust) as plant:
                plant.reset()
                network.target, count = other.port, len(network.connections)
                network.cut()
                wait_for(lambda count=count: len(network.connections) > count + 1)
                plant.reset(), plant.step(70)
                network.target = plc.port
        with pytest.raises(ddmpc.ControlError, match="key holds no certificate"):
            connect(network.url, **login, server_certificate=key)
    finally:
        network.stop(), plc.stop(), other.stop()
    assert set(ours.passwords) == {"open sesame"} and b"sesame" not in network.sent
    assert not theirs.passwords and not other.requests

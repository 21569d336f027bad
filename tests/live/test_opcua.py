"""`OpcUaPlant` and `ddmpc run`, against a real server on loopback."""

import argparse
import logging
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

import ddmpc
from ddmpc.cli import main
from ddmpc.cli.run import configure
from ddmpc.cli.run.session import Session
from tests.live.rig import BOUNDS, SAFE, SAMPLE_TIME, Rig, wait_for

CONTROL = "--write", "--safe", f"heater={SAFE}", "--heartbeat", "ns=2;s=Heartbeat"


def test_each_node_gets_its_own_type_within_the_bounds(shared_rig):
    for name, bounds, asked, got in [
        ("Setpoint", (40.2, 59.7), [50.4, 70, 0], [50, 59, 41]),
        ("Heartbeat", (0, 1), [0.8, 0.2], [1, 0]),
        ("Heater", (0, 80.3), [99], [np.nextafter(np.float32(80.3), np.float32(0))]),
    ]:
        with shared_rig.plant(f"ns=2;s={name}", u_bounds=bounds, safe=np.mean(bounds)) as plant:
            assert [plant.representable(np.array([u]))[0] for u in asked] == got
            plant.reset(), plant.step(asked[-1])
        assert shared_rig.writes(name)[-2] == got[-1]


def test_a_value_that_is_not_good_is_missing(shared_rig):
    with shared_rig.plant(sensor="ns=1;s=Uncertain", read_only=True) as plant:
        assert np.isnan(plant.reset()[0]) and plant.missing == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sensor": "ns=2;s=Nothing"}, "ns=2;s=Nothing answers BadNodeIdUnknown"),
        ({"sensor": "ns=1;s=Text"}, "holds String"),
        ({"node": "ns=2;s=Temperature"}, "may not be written"),
        ({"node": "Heater"}, "no node id"),
        ({"node": "ns=2;s=Setpoint", "u_bounds": (0.2, 0.8), "safe": 0.5}, "no value within"),
        ({"certificate": "client.der"}, "and its key"),
    ],
)
def test_a_node_that_cannot_serve_is_refused_by_name(shared_rig, change, message):
    with pytest.raises(ddmpc.DDMPCError, match=message):
        shared_rig.plant(**change)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--reference", "55", "--write"], "--write needs --safe"),
        (["--reference", "55", "--write", "--safe", "heater=0"], "outside u_bounds"),
        (["--reference", "55", "--write", "--safe", "ambient=20"], "names none of ['heater']"),
        (["--reference", "ovn=55"], "names none of ['oven']"),
        (["--reference", "55", *CONTROL[:4], "ns=2;s=Heater"], "heartbeat would overwrite"),
        (["--reference", "ns=2;s=Setpoint", *CONTROL[:4], "ns=2;s=Setpoint"], "would overwrite"),
        ([], "--reference gives nothing for ['oven']"),
        (["--reference", "nan"], "neither a number"),
        (["--reference", "55", "--tag", "pump=ns=2;i=5"], "names none of"),
        (["--reference", "55", "--opcua", "opc.tcp://me:hush@127.0.0.1"], "no user or password"),
    ],
)
def test_a_bad_command_is_refused(shared_rig, more, message, capsys):
    assert main(shared_rig.arguments("--steps", 1, *more)) == 2
    assert message in (said := capsys.readouterr().err) and "hush" not in said


def test_watching_writes_nothing(shared_rig, tmp_path, capsys):
    before = shared_rig.writes(), shared_rig.writes("Heartbeat")
    more = "--reference", "oven=70", "--heartbeat", "ns=2;s=Heartbeat", "--log", tmp_path / "a.csv"
    assert main(shared_rig.arguments("--steps", 6, *more)) == 0
    assert (shared_rig.writes(), shared_rig.writes("Heartbeat")) == before
    assert "(would be " in (said := capsys.readouterr().out) and "Nothing was written" in said
    assert (tmp_path / "a.csv").read_text().count("\n") == 7


def test_it_waits_for_good_readings_and_takes_over_without_a_bump(shared_rig):
    """By the model, this input would hold the oven at 68."""
    configure(parser := argparse.ArgumentParser())
    session = Session(parser.parse_args(shared_rig.arguments("--reference", 61)[1:]))
    try:
        assert session.decide(np.array([60.0, 20, np.nan])).status == "waiting"
        sample = session.decide(np.array([60.0, 20, 61]))
    finally:
        session.end()
    assert sample.status == "optimal" and sample.command == pytest.approx(60, abs=0.5)


@pytest.mark.campaign
def test_a_login_with_a_certificate_leaves_the_password_in_no_log(tmp_path, monkeypatch, caplog):
    for name in ("server", "client", "other"):
        key, names = (
            cert_gen.generate_private_key(),
            [x509.UniformResourceIdentifier(f"urn:{name}")],
        )
        made = cert_gen.generate_self_signed_app_certificate(key, name, {}, names, [], 2)
        (tmp_path / f"{name}.der").write_bytes(made.public_bytes(Encoding.DER))
        (tmp_path / f"{name}.pem").write_bytes(cert_gen.dump_private_key_as_pem(key))
    rig, files = (
        Rig(tmp_path, "secure"),
        {"certificate": tmp_path / "client.der", "key": tmp_path / "client.pem"},
    )
    caplog.set_level(logging.DEBUG)
    monkeypatch.setattr("ddmpc.envs.opcua_link._HANDSHAKE", 4.0)
    try:
        monkeypatch.setenv("DDMPC_OPCUA_PASSWORD", "open sesame")
        for trust in {"insecure": True}, {"server_certificate": tmp_path / "server.der"}:
            with rig.plant(user="operator", **trust, **files) as plant:
                assert 30 < plant.reset()[0] < 70
        with pytest.raises(ddmpc.ControlError):
            rig.plant(user="operator", server_certificate=tmp_path / "other.der", **files)
        monkeypatch.setenv("DDMPC_OPCUA_PASSWORD", "shut sesame")
        with pytest.raises(ddmpc.ControlError, match="AccessDenied") as refusal:
            rig.plant(user="operator", insecure=True, **files)
        assert "sesame" not in caplog.text + str(refusal.value)
    finally:
        rig.stop()


@pytest.mark.campaign
def test_control_resumes_after_every_fault_and_the_log_has_every_sample(rig):
    """The faults come round again for DDMPC_SOAK_SECONDS."""

    def resident():
        return int(Path(f"/proc/{run.pid}/statm").read_text().split()[1]) * os.sysconf(
            "SC_PAGE_SIZE"
        )

    until = time.monotonic() + float(os.environ.get("DDMPC_SOAK_SECONDS", 0))
    run, memory = rig.run("--reference", "ns=2;s=Setpoint", *CONTROL), []
    rig.wait_until_at(50)
    while not memory or time.monotonic() < until:
        rig.put("SensorBroken", 1)
        rig.wait_for_status("lost")
        wait_for(lambda: rig.writes()[-1] == SAFE)
        rig.put("Setpoint", 55), rig.put("SensorBroken", 0)
        rig.wait_until_at(55)
        rig.server.send_signal(signal.SIGSTOP)
        rig.wait_for_status("lost")
        rig.server.send_signal(signal.SIGCONT)
        rig.wait_until_at(55)
        rig.server.kill()
        rig.wait_for_status("lost")
        rig.start()
        rig.wait_until_at(50)
        memory.append(resident() if Path("/proc").exists() else 0)
    run.send_signal(signal.SIGTERM)
    assert run.wait(20) == 128 + signal.SIGTERM and "Traceback" not in (said := run.stdout.read())
    writes, rows = rig.writes(), rig.rows()
    assert writes[-1] == SAFE and BOUNDS[0] <= min(writes) and max(writes) <= BOUNDS[1]
    assert set(rig.writes("Heartbeat")) == {0, 1} and memory[-1] < memory[0] + 5e6
    np.testing.assert_allclose(rows.time.diff()[1:].dt.total_seconds(), SAMPLE_TIME, atol=0.002)
    assert f"{len(rows)} samples" in said and "The safe input was written" in said
    with ddmpc.errors.collect_warnings():
        log = ddmpc.read_log(rig.csv, ["heater", "ambient"], "oven")
    assert log.sample_time == pytest.approx(SAMPLE_TIME) and len(log) > len(rows) / 2
    logging.getLogger(__name__).warning(
        "%d rounds, %d rows, memory %s", len(memory), len(rows), memory
    )

    again = rig.run("--reference", 50, "--steps", 5, *CONTROL)
    assert again.wait(60) == 0 and "Going on from" in again.stdout.read()
    assert len(rig.rows()) == len(rows) + 5 and rig.writes()[-1] == SAFE


@pytest.mark.campaign
def test_a_safe_input_that_cannot_be_written_is_an_error(rig):
    run = rig.run("--reference", 50, *CONTROL)
    rig.wait_for_status("optimal")
    rig.server.kill()
    run.send_signal(signal.SIGTERM)
    assert run.wait(30) == 2 and "safe input could not be written" in (said := run.stdout.read())
    assert "The safe input was written" not in said

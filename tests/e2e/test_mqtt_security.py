"""Logins, TLS and the ACL, against Mosquitto with deploy/mosquitto/secure.conf."""

import asyncio
from types import SimpleNamespace

import pytest

from service.config import load_settings
from service.config.network import BrokerAddress, MqttSettings
from service.errors import UserError
from service.net.mqtt.connection import Connection
from tests.support.deployment import (
    ShippedBroker,
    make_secrets,
    with_certificate,
    with_password,
)
from tests.support.processes import MqttClient, Service
from tests.support.tools import svpmu, wait_for


@pytest.fixture(scope="module")
def secrets(tmp_path_factory):
    return make_secrets(tmp_path_factory.mktemp("secrets"))


@pytest.fixture(scope="module")
def broker(secrets):
    with ShippedBroker(secrets, "secure.conf", secrets=secrets) as running:
        yield running


def in_folder(secrets, settings):
    return {k: secrets / v if k.endswith("_file") else v for k, v in settings.items()}


def first_attempt(url, **settings):
    """Why it failed, or nothing."""

    async def attempt():
        async with Connection(BrokerAddress.parse(url), MqttSettings(**settings)) as connection:
            waits = [
                asyncio.create_task(e.wait()) for e in (connection.connected, connection.failed)
            ]
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
            return connection.problem

    return asyncio.run(attempt())


def tls_service(broker, **variables):
    port = broker.ports[8883]
    environment = {f"SVPMU_MQTT_{key.upper()}": str(value) for key, value in variables.items()}
    address = SimpleNamespace(port=port, url=f"mqtts://127.0.0.1:{port}")
    return Service(broker=address, environment=environment, ready=False)


def all_it_shows(service):
    paths = ("/readyz", "/metrics", "/api/v1/streams", "/api/v1/events", "/openapi.json")
    return service.log + "".join(service.http.get(path).text for path in paths)


LOGIN = {"username": "svpmu", "password_file": "svpmu.password"}
TRUST = {"ca_file": "ca.crt"}
CERTIFICATE = {"cert_file": "svpmu.crt", "key_file": "svpmu.key"}
STRANGER = {"cert_file": "stranger.crt", "key_file": "stranger.key"}


@pytest.mark.parametrize(
    ("site", "port", "settings", "problem"),
    [
        ("mqtts://127.0.0.1", 8883, LOGIN | TRUST, None),
        ("mqtts://127.0.0.1", 8884, CERTIFICATE | TRUST, None),
        ("mqtts://127.0.0.1", 8883, TRUST, "Not authorized"),
        ("mqtts://127.0.0.1", 8883, TRUST | LOGIN | {"username": "viewer"}, "Not authorized"),
        ("mqtts://127.0.0.1", 8883, LOGIN, "certificate verify failed"),
        ("mqtts://127.0.0.1", 8883, LOGIN | {"ca_file": "other-ca.crt"}, "verify failed"),
        ("mqtts://localhost", 8883, LOGIN | TRUST, "not valid for 'localhost'"),
        ("mqtts://127.0.0.1", 8884, LOGIN | TRUST, "client certificate"),
        ("mqtts://127.0.0.1", 8884, STRANGER | TRUST, "client certificate"),
        ("mqtt://127.0.0.1", 8883, {}, "check TLS"),
    ],
)
def test_only_a_right_login_to_a_trusted_broker_connects(
    broker, secrets, site, port, settings, problem
):
    found = first_attempt(f"{site}:{broker.ports[port]}", **in_folder(secrets, settings))
    assert problem in found if problem else found == ""


def test_verification_can_be_turned_off_with_a_warning(broker, secrets, caplog):
    url = f"mqtts://127.0.0.1:{broker.ports[8883]}"
    assert first_attempt(url, verify=False, **in_folder(secrets, LOGIN)) == ""
    assert "mqtt.verify is off" in caplog.text


@pytest.mark.parametrize(
    ("scheme", "settings", "message"),
    [
        ("mqtt", TRUST, "need TLS"),
        ("mqtts", {"ca_file": "svpmu.password"}, "readable PEM"),
        ("mqtts", CERTIFICATE | {"key_file": "site1.key"}, "readable PEM"),
    ],
)
def test_unusable_tls_files_are_refused_at_the_start(broker, secrets, scheme, settings, message):
    with pytest.raises(UserError, match=message):
        first_attempt(f"{scheme}://127.0.0.1:{broker.port}", **in_folder(secrets, settings))


@pytest.mark.parametrize(
    "text",
    [
        'broker = "mqtt://user:73519@127.0.0.1"',
        '[mqtt]\npassword = "73519"',
        '[mqtt]\nusername = "u"\npassword = 73519',
        '[mqtt]\nusername = "u"\npassword = ["73519"]',
        '[mqtt]\nusername = "u"\npasword = "73519"',
        '[mqtt]\nusername = "u"\npassword = "73519"\npassword_file = "svpmu.toml"',
        '[mqtt]\nusername = "u"\npassword = "73519',
    ],
)
def test_a_mistake_near_a_password_does_not_repeat_it(tmp_path, text):
    (tmp_path / "svpmu.toml").write_text(text)
    with pytest.raises(UserError) as refusal:
        load_settings(tmp_path / "svpmu.toml", environment={})
    assert "73519" not in str(refusal.value)


@pytest.mark.parametrize("ending", ["", "\n", "\r\n"])
def test_a_password_file_may_end_in_a_line_break(tmp_path, ending):
    (tmp_path / "password").write_bytes(f"pass word{ending}".encode())
    assert MqttSettings(username="u", password_file=tmp_path / "password").secret() == "pass word"


def test_a_wrong_password_is_explained_and_never_shown(broker, secrets):
    login = {"username": "svpmu", "password": "wrong-73519", "ca_file": secrets / "ca.crt"}
    with tls_service(broker, **login) as service:
        service.wait_until(lambda: "Not authorized" in service.log, "the refusal is logged")
        answer = service.http.get("/readyz")
        assert answer.status_code == 503
        assert "73519" not in all_it_shows(service)


def test_the_acl_lets_samples_in_and_phasors_out_and_keeps_a_viewer_off_the_input(
    broker, secrets, tmp_path
):
    capture, port = tmp_path / "steady.pcap", broker.ports[8883]
    assert svpmu("synth", "steady", "--seconds", 1.3, "--output", capture).returncode == 0
    (secrets / "sender.toml").write_text(
        '[mqtt]\nusername = "sender"\npassword_file = "sender.password"\nca_file = "ca.crt"'
    )
    with (
        tls_service(broker, **in_folder(secrets, LOGIN | TRUST)) as service,
        MqttClient(port, "#", prepare=with_password(secrets, "viewer")) as viewer,
        MqttClient(port, "svpmu/in/#", prepare=with_password(secrets, "svpmu")) as inputs,
    ):
        service.wait_until(lambda: service.status("/readyz") == 200, "it is ready")
        viewer.publish("svpmu/in/frame/viewer", b"not a frame")
        viewer.publish("svpmu/phasor/viewer", b"{}")
        url = f"mqtts://127.0.0.1:{port}"
        replay = svpmu("replay", capture, "--to", url, "--config", secrets / "sender.toml")
        assert replay.returncode == 0, replay.stderr
        wait_for(lambda: viewer.json("svpmu/phasor/MU01"), "phasors")
        wait_for(lambda: viewer.payloads("svpmu/c37118/data"), "station frames")

        assert viewer.payloads("svpmu/status")[-1] == b"online"
        assert inputs.payloads("svpmu/in/batch/")
        assert not inputs.payloads("svpmu/in/frame/viewer")
        assert not viewer.payloads("svpmu/in/")
        assert not viewer.payloads("svpmu/phasor/viewer")
        assert "ssword-7f3a" not in all_it_shows(service) + replay.stderr


def test_the_bridge_carries_only_outputs_to_the_centre_and_says_when_it_is_down(
    broker, secrets, tmp_path
):
    files = ("mosquitto.conf", "bridge.conf")
    control_room = with_certificate(secrets, "control-room")
    outputs = ["phasor/A", "metrics/A", "event/A", "c37118/data", "status", "shard/1/status"]
    with (
        MqttClient(broker.ports[8884], "#", prepare=control_room) as centre,
        ShippedBroker(tmp_path, *files, secrets=secrets, central=broker) as edge,
    ):

        def bridge_says(state):
            return lambda: centre.payloads("site1/svpmu/bridge")[-1:] == [state]

        wait_for(bridge_says(b"1"), "the bridge")
        with MqttClient(edge.port) as local:
            for topic in ["in/frame/A", *outputs]:
                local.publish(f"svpmu/{topic}", b"x")
            wait_for(lambda: centre.payloads(f"site1/svpmu/{outputs[-1]}"), "the last message")
        assert [topic for topic, payload in centre.messages if payload == b"x"] == [
            f"site1/svpmu/{topic}" for topic in outputs
        ]
        edge.process.kill()
        wait_for(bridge_says(b"0"), "the bridge's will")
        edge.start()
        wait_for(bridge_says(b"1"), "the bridge's return")

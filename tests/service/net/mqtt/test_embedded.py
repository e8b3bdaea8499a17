"""The embedded broker's login and limits, in its real process."""

import asyncio
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import paho.mqtt.client as paho
import psutil
import pytest
from paho.mqtt.publish import multiple

from service.config.network import MqttSettings
from service.errors import UserError
from service.net.mqtt.broker import (
    MAX_CLIENTS,
    MAX_MESSAGE_BYTES,
    MAX_RETAINED_TOPICS,
    MAX_UNREAD_BYTES,
)
from service.net.mqtt.embedded import EmbeddedBroker
from tests.support.processes import MqttClient, accepts
from tests.support.tools import free_port, require, wait_for

ACCOUNT = {"username": "user", "password": "pässword"}


@contextmanager
def embedded(**settings):
    """Gives the port and the broker's process."""
    port, loop = free_port(), asyncio.new_event_loop()
    broker = EmbeddedBroker(MqttSettings(port=port, **settings))
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        asyncio.run_coroutine_threadsafe(broker.__aenter__(), loop).result()
        try:
            yield port, psutil.Process(broker._child.pid)
        finally:
            asyncio.run_coroutine_threadsafe(broker.__aexit__(), loop).result()
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@pytest.fixture(scope="module")
def broker():
    with embedded(**ACCOUNT) as running:
        yield running


def log_in(client):
    client.username_pw_set(**ACCOUNT)


def mosquitto_pub(port, *options):
    command = [require("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(port), *options]
    return subprocess.run(command, capture_output=True, text=True, timeout=30, check=False)


@contextmanager
def idle_subscriber(port, topic, qos):
    """Subscribes, and from then on reads nothing by itself."""
    client, granted = paho.Client(paho.CallbackAPIVersion.VERSION2), []
    client.on_connect = lambda *_: client.subscribe(topic, qos)
    client.on_subscribe = lambda *_: granted.append(True)
    log_in(client)
    client.connect("127.0.0.1", port)
    wait_for(lambda: client.loop(0.01) or granted, "the subscription")
    assert granted
    with client.socket() as connection:
        connection.settimeout(30)
        yield connection


def bytes_until_closed(connection):
    count = 0
    with suppress(ConnectionResetError):
        while data := connection.recv(1 << 20):
            count += len(data)
    return count


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "edge.example"])
def test_it_will_not_listen_beyond_loopback_without_a_password(host):
    with pytest.raises(UserError, match="without a password"):
        EmbeddedBroker(MqttSettings(host=host, username="user"))
    assert EmbeddedBroker(MqttSettings(host=host, **ACCOUNT)).address.port == 1883


def test_it_listens_on_loopback_and_its_process_does_not_show_the_password(broker):
    port, process = broker
    listening = [tuple(c.laddr) for c in process.net_connections() if c.status == "LISTEN"]
    assert listening == [("127.0.0.1", port)]
    assert ACCOUNT["password"] not in " ".join([*process.cmdline(), *process.environ().values()])


@pytest.mark.parametrize(
    "login", [[], ["-u", "user"], ["-u", "user", "-P", "wrong"], ["-u", "other", "-P", "pässword"]]
)
def test_a_wrong_login_is_refused_and_leaves_the_owner_of_its_client_id_alone(broker, login):
    port, _ = broker

    def as_owner(client):
        log_in(client)
        client._client_id = b"owner"

    with MqttClient(port, "a", prepare=as_owner) as owner:
        refused = mosquitto_pub(port, *login, "-i", "owner", "-t", "a", "-m", "wrong")
        assert "not authorised" in refused.stderr
        mosquitto_pub(port, "-u", "user", "-P", "pässword", "-q", "1", "-t", "a", "-m", "right")
        assert wait_for(lambda: owner.payloads("a"), "the message", 10) == [b"right"]


@pytest.mark.parametrize("qos", [0, 1])
def test_a_subscriber_that_never_reads_is_cut_off_and_the_others_lose_nothing(broker, qos):
    port, process = broker
    payload, rounds, each = bytes(100_000), 60, 10
    with (
        idle_subscriber(port, "big", qos) as idle,
        MqttClient(port, "big", prepare=log_in) as reader,
    ):
        before = most = process.memory_info().rss
        for _ in range(rounds):
            for _ in range(each):
                reader.publish("big", payload)
            wait_for(lambda: len(reader.messages) == each, "the reader")
            reader.messages.clear()
            most = max(most, process.memory_info().rss)
        assert most - before < 4 * MAX_UNREAD_BYTES
        assert bytes_until_closed(idle) < len(payload) * rounds * each / 2


@pytest.mark.parametrize("data", [b"GET / HTTP/1.1\r\n\r\n", b"\x10\xff\xff\xff\x7f", b"\x10\x01x"])
def test_what_is_not_a_login_is_closed(broker, data):
    with socket.create_connection(("127.0.0.1", broker[0]), 30) as connection:
        connection.sendall(data)
        assert bytes_until_closed(connection) == 0


def test_a_message_past_the_limit_closes_its_connection_at_its_header(broker):
    assert MAX_MESSAGE_BYTES < 1 << 27
    with idle_subscriber(broker[0], "unused", 0) as connection:
        connection.sendall(b"\x30\x80\x80\x80\x40\x00\x01a")
        assert bytes_until_closed(connection) == 0


def test_retained_topics_have_a_limit(broker):
    port, _ = broker
    messages = [(f"kept/{n}", b"x", 1, True) for n in range(MAX_RETAINED_TOPICS + 5)]
    with MqttClient(port, messages[-1][0], prepare=log_in) as witness:
        multiple(messages, "127.0.0.1", port, auth=ACCOUNT)
        wait_for(lambda: witness.messages, "the last message")
    with MqttClient(port, "kept/#", prepare=log_in) as client:
        client.publish("kept/end", b"")
        wait_for(lambda: client.payloads("kept/end"), "the end")
        assert len(client.messages) == MAX_RETAINED_TOPICS + 1


def test_a_new_client_gets_only_the_retained_messages_that_it_asks_for():
    with embedded() as (port, _), MqttClient(port, "#") as other:
        multiple([("theirs", b"x", 1, True), ("mine", b"x", 1, True)], "127.0.0.1", port)
        wait_for(lambda: other.payloads("mine"), "both messages")
        with MqttClient(port, "mine") as client:
            client.publish("mine", b"end")
            wait_for(lambda: b"end" in client.payloads("mine"), "the end")
            assert client.messages == [("mine", b"x"), ("mine", b"end")]


def test_it_comes_back_after_it_is_killed():
    with embedded() as (port, process):
        process.kill()
        wait_for(lambda: not process.is_running(), "its end")
        wait_for(lambda: accepts(port), "its return")
        assert mosquitto_pub(port, "-q", "1", "-t", "a", "-m", "x").returncode == 0


ACCEPTED, UNAVAILABLE = b"\x20\x02\x00\x00", b"\x20\x02\x00\x03"
PING, PONG, DISCONNECT = b"\xc0\x00", b"\xd0\x00", b"\xe0\x00"


def connect(port, client_id, keep_alive_s=0, *, clean=True, level=4):
    """Sends a CONNECT of MQTT 3.1.1, section 3.1. The will is `gone`, on will/CLIENT_ID."""

    def field(text):
        return len(text.encode()).to_bytes(2) + text.encode()

    body = field("MQTT") + bytes([level, 0xC4 | clean << 1]) + keep_alive_s.to_bytes(2)
    body += b"".join(map(field, [client_id, f"will/{client_id}", "gone", *ACCOUNT.values()]))
    connection = socket.create_connection(("127.0.0.1", port), 30)
    connection.sendall(bytes([0x10, len(body)]) + body)
    return connection


def answers_ping(connection):
    connection.sendall(PING)
    return connection.recv(2) == PONG


@pytest.fixture
def wills(broker):
    with MqttClient(broker[0], "will/#", prepare=log_in) as watcher:
        yield lambda client_id: watcher.payloads(f"will/{client_id}")


def test_a_client_silent_past_its_keep_alive_is_closed_and_one_that_pings_is_not(broker, wills):
    started_s = time.monotonic()
    with (
        connect(broker[0], "pinging", 1) as pinging,
        connect(broker[0], "unlimited", 0) as unlimited,
        connect(broker[0], "silent", 1) as silent,
        connect(broker[0], "cut", 1) as cut,
    ):
        assert {c.recv(4) for c in (pinging, unlimited, silent, cut)} == {ACCEPTED}
        cut.sendall(b"\x30\x10\x00")
        wait_for(lambda: answers_ping(pinging) and wills("silent") and wills("cut"), "the wills")
        assert time.monotonic() - started_s >= 1.5
        assert bytes_until_closed(silent) == bytes_until_closed(cut) == 0
        assert answers_ping(pinging)
        assert answers_ping(unlimited)
        assert wills("silent") == wills("cut") == [b"gone"]


@pytest.mark.parametrize("clean", [True, False])
def test_a_login_with_an_id_in_use_closes_the_earlier_client_and_sends_its_will(
    broker, wills, clean
):
    name = f"twice-{clean}"
    with connect(broker[0], name, clean=clean) as earlier:
        assert earlier.recv(4) == ACCEPTED
        with connect(broker[0], name, clean=clean) as later:
            assert later.recv(4)[3] == 0
            assert bytes_until_closed(earlier) == 0
            assert wait_for(lambda: wills(name), "the will") == [b"gone"]
            assert answers_ping(later)


def test_a_login_of_another_mqtt_version_leaves_the_owner_of_its_id_alone(broker):
    with connect(broker[0], "kept") as owner:
        assert owner.recv(4) == ACCEPTED
        with connect(broker[0], "kept", level=3) as other:
            assert other.recv(4) == b"\x20\x02\x00\x01"
        assert answers_ping(owner)


def test_every_end_but_a_disconnect_packet_sends_the_will(broker, wills):
    for name, last in {"polite": DISCONNECT, "wildcard": b"\x30\x03\x00\x01#", "mute": b""}.items():
        with connect(broker[0], name) as connection:
            assert connection.recv(4) == ACCEPTED
            connection.sendall(last)
    with connect(broker[0], "brief") as connection:
        connection.shutdown(socket.SHUT_WR)
        wait_for(lambda: all(map(wills, ["wildcard", "mute", "brief"])), "the wills")
    assert not wills("polite")


def test_a_full_broker_refuses_a_new_id_but_lets_a_client_take_over_its_own_place():
    with embedded(**ACCOUNT) as (port, _), ExitStack() as stack:

        def answer(client_id):
            return stack.enter_context(connect(port, client_id)).recv(4)

        assert {answer(f"c{n}") for n in range(MAX_CLIENTS)} == {ACCEPTED}
        assert answer("extra") == UNAVAILABLE
        assert {answer("c0") for _ in range(5)} == {ACCEPTED}

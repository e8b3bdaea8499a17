"""The service, Mosquitto and their clients, as real processes on loopback."""

import json
import os
import signal
import socket
import subprocess
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import httpx
import paho.mqtt.client as paho
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.tools import SVPMU, free_port, require, wait_for


class Process:
    """Ends the process on exit, by its id. Both of its outputs go to `log`."""

    def __init__(self, command, environment=None, **options):
        self._command = [str(part) for part in command]
        self._options = {"env": {**os.environ, **(environment or {})}, **options}
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name, "log")
        self.start()

    def start(self):
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log, **self._options)

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self.stop()
        if kind:
            print(self.log)
        self._folder.cleanup()

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    def send(self, number):
        self.process.send_signal(number)

    def stop(self, number=signal.SIGTERM):
        """Returns the exit status."""
        self.send(number)
        self.send(signal.SIGCONT)
        try:
            return self.process.wait(20)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
            raise

    def wait_until(self, condition, what):
        def met():
            assert self.process.poll() is None, f"it ended before {what}:\n{self.log}"
            return condition()

        try:
            return wait_for(met, what)
        except AssertionError:
            self.stop(signal.SIGKILL)
            raise


class Mosquitto(Process):
    def __init__(self, port=None, settings="allow_anonymous true"):
        self.port = port or free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config = tempfile.NamedTemporaryFile("w", suffix=".conf")  # noqa: SIM115
        as_root = "user root\n" if os.geteuid() == 0 else ""
        self._config.write(
            f"{as_root}set_tcp_nodelay true\nmax_queued_messages 20000\n"
            f"listener {self.port} 127.0.0.1\n{settings}\n"
        )
        self._config.flush()
        super().__init__([require("mosquitto"), "-c", self._config.name])

    def start(self):
        super().start()
        self.wait_until(lambda: accepts(self.port), "Mosquitto listens")


class Service(Process):
    """`svpmu serve` on free ports. Without `broker`, it runs the embedded one."""

    def __init__(
        self, *arguments, broker=None, command="serve", ready=True, program=SVPMU, **options
    ):
        self.http_port, self.c37_port = free_port(), free_port()
        self.mqtt_port = broker.port if broker else free_port()
        self.mqtt_url = f"mqtt://127.0.0.1:{self.mqtt_port}"
        self.url = f"http://127.0.0.1:{self.http_port}"
        mqtt = ["--broker", broker.url] if broker else ["--mqtt-port", self.mqtt_port]
        ports = ["--http-port", self.http_port, "--c37-port", self.c37_port]
        self.http = httpx.Client(base_url=self.url, trust_env=False, timeout=20, verify=False)
        super().__init__([*program, command, *mqtt, *ports, *arguments], **options)
        if ready is not None:
            path = "/readyz" if ready else "/healthz"
            self.wait_until(lambda: self.status(path) == 200, f"{path} answers")

    def __exit__(self, *details):
        self.http.close()
        defect = "Traceback" in self.log and self.log
        super().__exit__(*details)
        assert not defect, defect

    def status(self, path):
        with suppress(httpx.TransportError):
            return self.http.get(path).status_code

    def streams(self):
        return {
            stream["id"]: stream for stream in self.http.get("/api/v1/streams").json()["streams"]
        }

    def metrics(self):
        return Metrics(self.http.get("/metrics").text)


class Metrics:
    def __init__(self, text):
        self.samples = [
            s for family in text_string_to_metric_families(text) for s in family.samples
        ]

    def find(self, name, **labels):
        return [s for s in self.samples if s.name == name and labels.items() <= s.labels.items()]

    def total(self, name, **labels):
        return sum(sample.value for sample in self.find(name, **labels))


class MqttClient:
    """paho, subscribed by the time it is made. `messages` holds (topic, payload) pairs."""

    def __init__(self, port, *topics, prepare=lambda client: None):
        self.messages = []
        subscribed = threading.Event()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        filters = [(topic, 0) for topic in topics or ["unused"]]
        client.on_connect = lambda *_: client.subscribe(filters)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _, __, m: self.messages.append((m.topic, m.payload))
        client.reconnect_delay_set(0.05, 0.05)
        prepare(client)
        client.connect("127.0.0.1", port)
        client.loop_start()
        assert subscribed.wait(30), "the broker did not confirm the subscription"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, topic, payload):
        self._client.publish(topic, payload).wait_for_publish(30)

    def payloads(self, prefix):
        return [payload for topic, payload in list(self.messages) if topic.startswith(prefix)]

    def json(self, prefix):
        """Strictly: NaN fails the test."""
        return [json.loads(p, parse_constant=pytest.fail) for p in self.payloads(prefix)]


def accepts(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False

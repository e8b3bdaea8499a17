"""The service under test: one that we start, or the user's."""

import ctypes
import json
import logging
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from http.client import HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from urllib.parse import urlsplit

import psutil

from service.config import Settings
from service.config.load import ENV_PREFIX
from service.config.network import BrokerAddress, MqttSettings
from service.errors import UserError
from service.tools.loadtest.loop import Loop
from service.tools.loadtest.receipts import Shape

logger = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
_START_S, _STOP_S, _HTTP_S = 60, 5, 2
_MOST_REPLY_BYTES = 16 << 20
_PR_SET_PDEATHSIG = 1
# Only these settings go to the service that we start. The rest could make it read
# the user's inputs or write to their PDCs.
_TUNING = {"estimator", "compare", "rate", "offsets", "reorder_ms"}
_C37_TUNING = {"notation", "phasor_format", "frequency_format", "wait_ms", "silence_ms"}
_MQTT_ACCESS = {"username", "ca_file", "cert_file", "key_file", "verify"}


class Usage(NamedTuple):
    cpu_s: float
    memory_bytes: float


@dataclass(frozen=True, slots=True)
class Target:
    description: str
    broker: BrokerAddress | None
    broker_description: str | None
    mqtt: MqttSettings
    c37: tuple[str, int] | None
    idcode: int
    usage: Callable[[], Usage | None]
    usage_every_s: float = 1.0
    pid: int | None = None
    shape: Shape | None = None
    """For a target without C37.118, which cannot be asked."""
    idcodes: Callable[[], dict[str, int]] | None = None
    """Set for a service that may be in use: reads each stream's own IDCODE from its API.

    The test's streams are then marked as simulated, which keeps them out of the station frame.
    """


@contextmanager
def own_service(settings: Settings, loop: Loop, interface: str | None = None) -> Iterator[Target]:
    """On free loopback ports; with a broker of its own too, unless `settings` names one."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="svpmu-")))
        http_port, c37_port, mqtt_port = _free_ports(3)
        broker, mqtt, kind = settings.broker, settings.mqtt, str(settings.broker)
        if broker:
            # A prefix of its own keeps it apart from any service of the user's on that broker.
            mqtt = mqtt.model_copy(update={"prefix": f"{mqtt.prefix}/loadtest"})
        else:
            mqtt = MqttSettings(phasors=mqtt.phasors, station=mqtt.station)
            try:
                broker, kind = stack.enter_context(mosquitto()), "Mosquitto"
            except UserError as error:
                logger.info("%s; the embedded broker carries far fewer messages", error)
                kind = "embedded"
        top = settings.model_dump(include=_TUNING, exclude_none=True)
        top |= {"nominal": loop.nominal_hz, "sample_rate_hz": loop.sample_rate_hz}
        top |= {"interface": [interface]} if interface else {}
        top |= {"broker": str(broker)} if broker else {}
        access = mqtt.model_dump(include={*_MQTT_ACCESS, "prefix", "phasors", "station"})
        tables = {
            "": top,
            "http.": {"port": http_port},
            "c37.": {**settings.c37.model_dump(include=_C37_TUNING), "port": c37_port},
            "mqtt.": {**access, "port": mqtt_port},
        }
        lines = [
            f"{table}{key} = {json.dumps(value, default=os.path.abspath, ensure_ascii=False)}\n"
            for table, values in tables.items()
            for key, value in values.items()
            if value is not None
        ]
        (config := folder / "svpmu.toml").write_text("".join(lines), encoding="utf-8")
        environment = {k: v for k, v in os.environ.items() if not k.upper().startswith(ENV_PREFIX)}
        if password := mqtt.secret():
            environment[f"{ENV_PREFIX}MQTT_PASSWORD"] = password
        command = [sys.executable, "-P", "-m", "service", "serve", "--config", str(config)]
        # Not /readyz: if the user's broker is at fault, our own clients say why at once.
        path = "healthz" if settings.broker else "readyz"
        ready = partial(_answers, f"http://{LOOPBACK}:{http_port}/{path}")
        pid = stack.enter_context(running("the service", command, ready, environment))
        address = broker or BrokerAddress(LOOPBACK, mqtt_port)
        usage = partial(process_usage, pid)
        yield Target("its own", address, kind, mqtt, (LOOPBACK, c37_port), 1, usage, pid=pid)


def users_service(url: str, settings: Settings) -> Target:
    """Its ports, prefix and secrets are those of `settings`."""
    try:
        parts = urlsplit(url)
        host, _ = parts.hostname, parts.port
    except ValueError:
        host = None
    if not host or "@" in url or parts.scheme not in ("http", "https"):
        raise UserError("write --service as http://HOST:PORT, the address of its dashboard")
    url = url.rstrip("/")
    try:
        _get(f"{url}/metrics", settings.http.secret())
    except OSError as error:
        raise UserError(
            f"cannot read {url}/metrics: {error}. Check --service, and http.token if it has one"
        ) from None
    return Target(
        url,
        settings.broker,
        str(settings.broker) if settings.broker else None,
        settings.mqtt,
        (host, settings.c37.port),
        settings.station_idcode,
        partial(_scraped_usage, f"{url}/metrics", settings.http.secret()),
        usage_every_s=5,
        idcodes=partial(_listed_idcodes, f"{url}/api/v1/streams", settings.http.secret()),
    )


@contextmanager
def mosquitto() -> Iterator[BrokerAddress]:
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/sbin")
    if program is None:
        raise UserError("Mosquitto is not installed")
    (port,) = _free_ports(1)
    lines = ["set_tcp_nodelay true", "max_queued_messages 20000"]
    lines += [f"listener {port} {LOOPBACK}", "allow_anonymous true"]
    if sys.platform == "linux" and os.geteuid() == 0:
        # A change of user would clear the signal that ends Mosquitto when we end.
        lines.insert(0, "user root")
    with TemporaryDirectory(prefix="svpmu-") as folder:
        (config := Path(folder, "mosquitto.conf")).write_text("\n".join([*lines, ""]))
        with running("Mosquitto", [program, "-c", str(config)], partial(_accepts, port)):
            yield BrokerAddress(LOOPBACK, port)


@contextmanager
def running(
    name: str,
    command: Sequence[str],
    is_ready: Callable[[], bool],
    environment: dict[str, str] | None = None,
) -> Iterator[int]:
    """Yields the process's id once it is ready, and ends it afterwards."""
    with TemporaryDirectory(prefix="svpmu-") as folder, Path(folder, "log").open("wb") as log:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=log,
            env=environment,
            start_new_session=True,
            preexec_fn=_end_with_parent(),
        )
        try:
            deadline = time.monotonic() + _START_S
            while not is_ready():
                if process.poll() is not None or time.monotonic() > deadline:
                    said = Path(log.name).read_text(errors="replace").strip().splitlines()
                    cause = said[-1].removeprefix("svpmu: ") if said else "it gave no reason"
                    raise UserError(f"{name} did not start: {cause}")
                time.sleep(0.05)
            yield process.pid
        finally:
            process.terminate()
            try:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_STOP_S)
            finally:
                process.kill()
                process.wait()


def process_usage(pid: int) -> Usage | None:
    try:
        process = psutil.Process(pid)
        times, memory_bytes = process.cpu_times(), process.memory_info().rss
    except psutil.Error:
        return None
    return Usage(times.user + times.system, memory_bytes) if memory_bytes else None


def _end_with_parent() -> Callable[[], object] | None:
    """Linux can end a child even if we are killed outright."""
    if sys.platform != "linux":
        return None
    return partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, int(signal.SIGKILL))


def _free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def _accepts(port: int) -> bool:
    with suppress(OSError), socket.create_connection((LOOPBACK, port), _HTTP_S):
        return True
    return False


def _answers(url: str) -> bool:
    with suppress(OSError):
        return bool(_get(url))
    return False


def _get(url: str, token: str | None = None) -> str:
    request = urllib.request.Request(url)
    if token:
        request.add_unredirected_header("Authorization", f"Bearer {token}")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(request, timeout=_HTTP_S) as response:
            return str(response.read(_MOST_REPLY_BYTES), errors="replace")
    except (HTTPException, ValueError):
        raise OSError("it does not speak HTTP") from None


def _listed_idcodes(url: str, token: str | None) -> dict[str, int]:
    with suppress(OSError, KeyError, TypeError, ValueError):
        streams = json.loads(_get(url, token))["streams"]
        return {stream["id"]: int(stream["idcode"]) for stream in streams if stream["idcode"]}
    return {}


def _scraped_usage(url: str, token: str | None) -> Usage | None:
    with suppress(OSError, KeyError, ValueError):
        found = dict(re.findall(r"^process_(\w+) (\S+)$", _get(url, token), re.MULTILINE))
        return Usage(float(found["cpu_seconds_total"]), float(found["resident_memory_bytes"]))
    return None

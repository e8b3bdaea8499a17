"""Lists the public interface of the svpmu that is on the path, as lines of text.

The same code wrote data/*.txt from the released commit, e7bb78c, so it uses only what that commit
has. To write them again, run this file from a checkout of that commit:

    PYTHONPATH=$PWD python /path/to/tests/released/observe.py
"""

import inspect
import io
import json
import re
import tempfile
import time
from contextlib import redirect_stdout, suppress
from pathlib import Path

import numpy as np
from pydantic import BaseModel, SecretStr
from websockets.sync.client import connect

import estimators
from service.cli.app import run
from service.config import load_settings
from tests.support.link import sv_frame
from tests.support.processes import MqttClient, Service
from tests.support.tools import svpmu, wait_for

DATA = Path(__file__).parent / "data"
_RECORDING_S = 12
_LINE = """
offsets = true
compare = ["dft"]
nominal = 50
[[streams]]
id = "MU01"
nominal = 60
line = { r1_ohm = 3, x1_ohm = 40, r0_ohm = 30, x0_ohm = 120, length_km = 100, reach = 2 }
"""


def printed(*arguments):
    output = io.StringIO()
    with redirect_stdout(output):
        run([str(argument) for argument in arguments])
    return output.getvalue()


def key_paths(name, value):
    """`{"a": [{"b": 1}]}` gives `name .a` and `name .a[].b`."""

    def walk(path, value):
        if isinstance(value, dict):
            for key, item in value.items():
                yield f"{path}.{key}"
                yield from walk(f"{path}.{key}", item)
        elif isinstance(value, list):
            for item in value:
                yield from walk(f"{path}[]", item)

    return set(walk(f"{name} ", value))


def commands():
    def flags(*command):
        for line in printed(*command, "--help").partition("Options:")[2].splitlines():
            if found := re.match(r"  (-[\w-]+(?:, -[\w-]+)*)( \S)?", line):
                for flag in found[1].split(", "):
                    yield " ".join(["svpmu", *command, flag]) + (" VALUE" if found[2] else "")

    names = re.findall(r"^  (\w+)", printed("--help").partition("Commands:")[2], re.MULTILINE)
    return {*flags(), *(line for name in names for line in flags(name))}


def config():
    """Each key that the stored config files set, with the value that it is read as."""

    def walk(path, value):
        if isinstance(value, BaseModel):
            for key in value.model_fields_set:
                yield from walk(f"{path}.{key}", getattr(value, key))
        elif isinstance(value, dict | tuple):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from walk(f"{path}[{key}]", item)
        else:
            value = value.get_secret_value() if isinstance(value, SecretStr) else value
            yield f"{path} = {value.name if isinstance(value, Path) else value}"

    files = sorted(DATA.glob("*.toml"))
    return {line for file in files for line in walk(f"{file.name} ", load_settings(file, {}))}


def python():
    def signature(name, function):
        yield name
        for place, parameter in enumerate(inspect.signature(function).parameters.values()):
            by = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"position {place}"
            yield f"{name}({parameter.name}) by {by}"
            if parameter.default is not parameter.empty:
                yield f"{name}({parameter.name}) has a default"

    def members(name, kind):
        for member, value in vars(kind).items():
            if inspect.isfunction(value) and (member == "__init__" or member[0] != "_"):
                yield from signature(f"{name}.{member}", value)
                yield f"{name}.{member} needs {required(value)}"
            elif member[0] != "_":
                yield f"{name}.{member}"

    def required(function):
        parameters = inspect.signature(function).parameters.values()
        return [p.name for p in parameters if p.default is p.empty and "*" not in str(p)]

    lines = set()
    for name in estimators.__all__:
        value = getattr(estimators, name)
        if inspect.isclass(value):
            lines |= {name, *members(name, value)}
        elif inspect.isfunction(value):
            lines |= {*signature(name, value), f"{name} needs {required(value)}"}
    for name in estimators.names():
        lines.add(f"estimator {name}")
        lines |= {f"estimator {name}:{key}" for key in estimators.parameters(name)}
    return lines


def files(folder):
    """The CSV columns, and the JSON keys of the commands that work on files."""
    capture, table = folder / "fault.pcap", folder / "phasors.csv"
    printed("synth", "fault", "-o", capture)
    lines = key_paths("truth", json.loads((folder / "fault.truth.json").read_text()))
    for flags in ([], ["--offsets"]):
        printed("estimate", capture, "-o", table, *flags)
        lines.add(" ".join(["estimate", *flags, table.read_text().splitlines()[0]]))
    for name, arguments in {
        "inspect capture": ["inspect", capture],
        "inspect record": ["inspect", _record(folder)],
        "inspect scl": ["inspect", DATA / "unit.icd"],
        "estimators": ["estimators"],
        "compare": ["compare", "-e", "dft"],
        "compare scenario": ["compare", "-e", "dft", "--scenario", "fault"],
        "compare reach": ["compare", "-e", "dft", "--reach", "--samples-per-cycle", 16],
        "comply": ["comply", "-e", "dft", "--rate", 10],
    }.items():
        lines |= key_paths(name, json.loads(printed(*arguments, "--json")))
    return lines


def _record(folder):
    counts = np.rint(1000 * np.cos(np.arange(400) * np.pi / 20))
    (folder / "bay.dat").write_text(
        "".join(f"{n + 1},{n * 500},{count:.0f}\n" for n, count in enumerate(counts))
    )
    start = "14/11/2023,22:13:20.000000"
    (folder / "bay.cfg").write_text(
        "Bay,1,1999\n1,1A,0D\n1,Ia,A,,A,1,0,0,-32767,32767,1,1,P\n50\n1\n2000,400\n"
        f"{start}\n{start}\nASCII\n1\n"
    )
    return folder / "bay.cfg"


def loadtest():
    done = svpmu("loadtest", "--streams", 1, "--seconds", 1, "--json")
    assert done.stdout, done.stderr
    return key_paths("loadtest", json.loads(done.stdout))


def search():
    """No stream fits so small a budget, so the search ends after its first test."""
    limits = ("--streams", 1, "--seconds", 1, "--budget-ms", 1)
    done = svpmu("loadtest", "--search", *limits, "--json")
    assert done.stdout, done.stderr
    return key_paths("search", json.loads(done.stdout))


def shard(folder):
    """The topics that each shard has for itself, from the one that takes MU01."""
    capture = folder / "shard.pcap"
    printed("synth", "fault", "-o", capture)
    with (
        Service("--pcap", capture, "--loop", "--shard", "0/2") as running,
        MqttClient(running.mqtt_port, "svpmu/shard/#") as client,
    ):

        def topics():
            return {f"topic {topic}" for topic, _ in list(client.messages)}

        wait_for(lambda: len(topics()) >= 3, "the status, the configuration and data")
        return topics()


def service(folder, wanted=None, timeout_s=60):
    """Routes, topics, their JSON keys and the metrics, until all the `wanted` lines are seen."""
    capture, settings = folder / "line.pcap", folder / "line.toml"
    printed("synth", "reclose", "-o", capture)
    settings.write_text(_LINE)
    lines, deadline = set(), time.monotonic() + timeout_s
    with (
        Service("--config", settings, "--pcap", capture, "--loop") as running,
        MqttClient(running.mqtt_port, "svpmu/#") as client,
        connect(running.url.replace("http", "ws") + "/api/v1/live", proxy=None) as viewer,
    ):
        for path, methods in running.http.get("/openapi.json").json()["paths"].items():
            lines |= {f"route {method} {path}" for method in methods}
        lines |= {f"page {path}" for path in ("/", "/docs") if running.status(path) == 200}
        viewer.send(json.dumps({"stream": "MU01"}))
        _send_inputs(client)
        while time.monotonic() < deadline and not (wanted and wanted <= lines):
            lines |= _on_topics(client) | _on_routes(running) | _on_feed(viewer)
            if "event silent .type" in lines and "event returned .type" not in lines:
                _send_block(client, "J", time.time(), "Ia")
    return lines


def _send_inputs(client):
    """Uses each input topic, and brings about the events that the capture does not."""
    client.publish("svpmu/in/frame/a", sv_frame("F"))
    frame = sv_frame("B")
    client.publish("svpmu/in/batch/a", len(frame).to_bytes(2) + frame)
    client.publish("svpmu/in/truth/a", b"{}")
    now_s = time.time()
    _send_block(client, "J", now_s - 0.2, "Ia")
    _send_block(client, "P", now_s, "Ia", sample_rate_hz=4001)
    _send_block(client, "R", now_s - 0.2, "Ia")
    _send_block(client, "R", now_s, "Va")


def _send_block(client, stream, start_s, channel, sample_rate_hz=4000):
    samples = 100 * np.cos(2 * np.pi * 50 * np.arange(800) / sample_rate_hz)
    block = {
        "sample_rate_hz": sample_rate_hz,
        "nominal_hz": 50,
        "time": round(start_s * sample_rate_hz) / sample_rate_hz,
        "synchronised": True,
        "channels": {channel: samples.tolist()},
    }
    client.publish(f"svpmu/in/json/{stream}", json.dumps(block))


def _on_topics(client):
    lines = set()
    for _ in range(len(client.messages)):
        topic, payload = client.messages.pop(0)
        kind, _, stream = topic.removeprefix("svpmu/").partition("/")
        if kind == "event":
            event = json.loads(payload)
            lines |= key_paths(f"event {event['type']}", event)
        if stream == "MU01" and kind in ("phasor", "metrics"):
            lines |= key_paths(kind, json.loads(payload))
        if kind == "status":
            lines.add(f"topic {topic} {payload.decode()}")
        elif stream == "MU01" or kind == "c37118":
            lines.add(f"topic {topic}")
    return lines


def _on_routes(running):
    lines = set()
    for path in (
        *("/healthz", "/readyz", "/api/v1/streams", "/api/v1/streams/MU01"),
        *("/api/v1/events", "/api/v1/fault?stream=MU01"),
    ):
        if (answer := running.http.get(path)).is_success:
            body = answer.json()
            if path == "/api/v1/streams":
                lines |= {f"input gives the stream {stream['id']}" for stream in body["streams"]}
                body = {"streams": [{key: None for s in body["streams"] for key in s}]}
            lines |= key_paths(path, body)
    metrics = running.metrics()
    if metrics.total("svpmu_frames_rejected_total", reason="malformed"):
        lines.add("input on the truth topic is parsed")
    for sample in metrics.samples:
        if sample.name.startswith("svpmu_"):
            lines.add(f"metric {sample.name}{{{','.join(sorted(sample.labels))}}}")
            if "sink" in sample.labels:
                lines.add(f"metric label sink={sample.labels['sink']}")
    return lines


def _on_feed(viewer):
    lines, timeout_s = set(), 0.25
    with suppress(TimeoutError):
        while True:
            message = json.loads(viewer.recv(timeout_s))
            lines |= {f"/api/v1/live {message['type']} .{key}" for key in message}
            timeout_s = 0
    return lines


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        for observe, arguments in {
            commands: [],
            config: [],
            python: [],
            files: [Path(temporary)],
            loadtest: [],
            search: [],
            shard: [Path(temporary)],
            service: [Path(temporary), None, _RECORDING_S],
        }.items():
            text = "".join(f"{line}\n" for line in sorted(observe(*arguments)))
            (DATA / f"{observe.__name__}.txt").write_text(text)
        (DATA / "fault.truth.json").write_text(Path(temporary, "fault.truth.json").read_text())

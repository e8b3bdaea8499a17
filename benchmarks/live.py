"""Runs the load test on the service or on the forwarder, over MQTT or a veth pair."""

import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
import pytest

from protocols.c37118.frame import ENVELOPE_BYTES
from protocols.sv.model import Field
from protocols.sv.parse import dissect
from service.config import Settings
from service.config.c37 import C37Settings
from service.config.network import MqttSettings
from service.engine import Engine
from service.errors import UserError
from service.net.mqtt.topics import Topics
from service.replay.clones import Cloner
from service.sinks.c37118.layout import pmu_of
from service.sinks.payloads import PhasorPayloads
from service.tools.loadtest.loop import SV_ID, synthetic
from service.tools.loadtest.receipts import Shape
from service.tools.loadtest.run import Load, Result, measure
from service.tools.loadtest.target import Target, mosquitto, own_service, process_usage, running
from tests.support.netns import namespace


def of_service(
    streams: int,
    seconds: float,
    *,
    ethernet: bool = False,
    phasors: bool = True,
    one_core: bool = False,
) -> Result:
    load = Load(synthetic(), streams, seconds)
    with ExitStack() as stack:
        core = stack.enter_context(spare_core()) if one_core else None
        receiving = None
        if ethernet:
            sending, receiving = stack.enter_context(veth(core))
            load = replace(load, interface=sending)
        settings = Settings(mqtt=MqttSettings(phasors=phasors))
        target = stack.enter_context(own_service(settings, load.loop, receiving))
        if target.broker_description != "Mosquitto":
            raise UserError("Mosquitto is not installed")
        pin(target.pid, core)
        return measure(load, target)


def of_receiver(streams: int, seconds: float) -> Result:
    """Only the CPU time of this means anything, as the receiver publishes no report."""
    return of_forwarder(streams, seconds, program="receiver")


def of_forwarder(
    streams: int,
    seconds: float,
    *,
    phasors: bool = True,
    one_core: bool = False,
    program: str = "forwarder",
) -> Result:
    load = Load(synthetic(), streams, seconds)
    config, shape = _forwarder_config(load, phasors)
    with ExitStack() as stack:
        core = stack.enter_context(spare_core()) if one_core else None
        broker = stack.enter_context(mosquitto())
        path = Path(stack.enter_context(TemporaryDirectory()), "config")
        path.write_text(json.dumps({**config, "port": broker.port}))
        command = [sys.executable, "-m", f"benchmarks.{program}", str(path)]
        pid = stack.enter_context(running("the forwarder", command, path.with_name("ready").exists))
        pin(pid, core)
        mqtt, usage = MqttSettings(phasors=phasors), partial(process_usage, pid)
        return measure(
            load, Target("forwarder", broker, "Mosquitto", mqtt, None, 1, usage, shape=shape)
        )


def circumstances(result: Result) -> str:
    """A line of text on the run's loss, its CPU use, and whether the generator kept up."""
    lost = sum(sink.lost for sink in result.sinks.values())
    due = sum(sink.due for sink in result.sinks.values())
    parts = [f"{lost} of {due} lost"] if due else []
    parts.append(f"CPU {result.service.cpu_percent}%")
    if (sent := result.generator).fell_behind:
        parts.append(f"generator {sent.worst_lateness_ms:.0f} ms late, {sent.frames_unsent} unsent")
    return ", ".join(parts)


def is_lossless(result: Result) -> bool:
    return not any(sink.lost for sink in result.sinks.values())


def _forwarder_config(load: Load, phasors: bool) -> tuple[dict[str, object], Shape]:
    """The forwarder's config. Its reports are copies of a real one, so their size is the same."""
    loop, frame = load.loop, load.loop.frames.frame(0)
    engine = Engine(Settings(nominal=loop.nominal_hz, sample_rate_hz=loop.sample_rate_hz))
    reports = [*engine.ingest(loop.frames), *engine.finish()][0]
    info, rate_hz = reports.streams[0], loop.sample_rate_hz
    report = reports.select(np.array([len(reports) // 2]))
    payloads = {
        Topics("svpmu").of_stream("phasor", name): re.sub(
            r'"time":.*?"fracsec":\d+',
            '"time":%d.%06d,"soc":%d,"fracsec":%d',
            PhasorPayloads().encode(replace(report, streams=[replace(info, id=name)]))[0].decode(),
        )
        for name in Cloner(load.streams).names(SV_ID)
    }
    config = {
        "sample_rate_hz": rate_hz,
        "step": rate_hz // info.reporting_rate_hz,
        "after": (round(info.window_s * rate_hz) - 1) // 2,
        "counter_from_end": len(frame) - dissect(frame).fields[0][Field.SMP_CNT].end + 2,
        "reports": payloads if phasors else {},
        "station_bytes": ENVELOPE_BYTES + load.streams * pmu_of(info, C37Settings()).block_bytes,
    }
    return config, Shape(info.reporting_rate_hz, info.window_s, info.performance_class)


@contextmanager
def spare_core() -> Iterator[int]:
    """Reserves a core, by keeping this process and its children off it. Yields its number."""
    cores = os.sched_getaffinity(0)
    if len(cores) < 2:
        raise UserError("this needs two cores")
    os.sched_setaffinity(0, cores - {max(cores)})
    try:
        yield max(cores)
    finally:
        os.sched_setaffinity(0, cores)


def pin(pid: int | None, core: int | None) -> None:
    if core is not None:
        for thread in psutil.Process(pid).threads():
            os.sched_setaffinity(thread.id, {core})


@contextmanager
def veth(core: int | None) -> Iterator[tuple[str, str]]:
    """Yields the sending and receiving ends of a veth pair, inside a new network namespace.

    The kernel does a veth's receive work on the sender's core. Receive packet steering (RPS) moves
    that work to `core`, where a real network card's interrupts would run.
    """
    try:
        with namespace() as net:
            sending, receiving = net.veth()
            if core is not None:
                path = f"/sys/class/net/{receiving}/queues/rx-0/rps_cpus"
                mask = (1 << core).to_bytes(core // 8 + 1).hex(",", 4)
                if net.run("tee", path, input=mask, check=False).returncode:
                    print("No RPS: the generator's core does the receiving", file=sys.stderr)
            with net.entered():
                yield sending, receiving
    except pytest.skip.Exception as error:
        raise UserError(str(error)) from None

"""The flat topic, stored in a real InfluxDB by the example."""

import json
import sys
from contextlib import contextmanager

import httpx
import numpy as np
import pytest

from tests.support.deployment import ROOT
from tests.support.processes import MqttClient, Process, Service, accepts
from tests.support.tools import free_port, require, wait_for

SECOND = 1_700_000_000


@contextmanager
def influxdb(folder):
    port, config = free_port(), folder / "influxdb.conf"
    config.write_text(
        f"reporting-enabled = false\nreporting-disabled = true\n"
        f'bind-address = "127.0.0.1:{free_port()}"\n'
        f'[meta]\ndir = "{folder}/meta"\n'
        f'[data]\ndir = "{folder}/data"\nwal-dir = "{folder}/wal"\n'
        f"[monitor]\nstore-enabled = false\n"
        f'[http]\nbind-address = "127.0.0.1:{port}"\n'
    )
    with Process([require("influxd"), "-config", config]) as server:
        server.wait_until(lambda: accepts(port), "InfluxDB listens")
        yield port


def stored(port):
    query = {"db": "svpmu", "epoch": "ms", "q": "SELECT * FROM phasors"}
    answer = httpx.get(f"http://127.0.0.1:{port}/query", params=query, trust_env=False).json()
    series = answer["results"][0].get("series", [])
    return [dict(zip(s["columns"], row, strict=True)) for s in series for row in s["values"]]


def block(second, hz, *, dead=False):
    """One second of 100 A, with a second channel whose name would break the line protocol."""
    wave = (100 * np.sqrt(2) * np.cos(2 * np.pi * hz * np.arange(4000) / 4000)).tolist()
    channels = {"Ia": wave, "x y,z=1": [None] * 4000 if dead else wave}
    return json.dumps(
        {"sample_rate_hz": 4000, "nominal_hz": 50, "time": SECOND + second, "channels": channels}
    )


def test_the_example_stores_whole_numbers_fractions_and_gaps_with_the_phasor_topic_off(tmp_path):
    config = tmp_path / "svpmu.toml"
    config.write_text("[mqtt]\nflat_rate = 10\nphasors = false\n")
    example = [sys.executable, ROOT / "examples/store_in_influxdb.py"]
    with (
        influxdb(tmp_path) as port,
        Service("--config", config) as service,
        Process([*example, service.mqtt_port, port]) as writer,
        MqttClient(service.mqtt_port, "svpmu/phasor/#", "svpmu/flat/#") as client,
    ):

        def is_subscribed():
            client.publish("svpmu/flat/probe", '{"stream": "probe", "time": 1.0, "valid": false}')
            return stored(port)

        wait_for(is_subscribed, "the example")
        for second, (hz, dead) in enumerate([(50, False), (50.5, False), (50.5, True)]):
            client.publish("svpmu/in/json/bay 1,a", block(second, hz, dead=dead))
        wait_for(lambda: stored(port)[-1]["time"] >= 1000 * SECOND + 2900, "the last report")
        rows = {r["time"] - 1000 * SECOND: r for r in stored(port) if r["stream"] == "bay%201%2Ca"}
        assert (writer.log, client.payloads("svpmu/phasor/")) == ("", [])
        assert b'"frequency_hz":50.0,' in client.payloads("svpmu/flat/bay")[3]

    assert list(rows)[-25:] == list(range(500, 3000, 100))
    assert (rows[500]["frequency_hz"], rows[500]["x_y_z_1_magnitude"]) == (50, 100)
    assert rows[1500]["frequency_hz"] == pytest.approx(50.5, abs=0.005)
    assert (rows[2500]["valid"], rows[2500]["x_y_z_1_magnitude"]) == (False, None)
    assert rows[2500]["Ia_magnitude"] == pytest.approx(100, rel=0.01)

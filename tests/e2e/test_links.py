"""The service when its broker holds old input, or its interfaces come and go."""

import json
import time

import numpy as np
from paho.mqtt.publish import multiple

from tests.support.link import sv_frame, write_capture
from tests.support.netns import namespace
from tests.support.processes import MqttClient, Service


def block(start_s):
    samples = 100 * np.cos(2 * np.pi * 50 * np.arange(4000) / 4000)
    table = {"sample_rate_hz": 4000, "nominal_hz": 50, "time": start_s}
    return json.dumps({**table, "channels": {"Ia": samples.tolist()}})


def test_retained_samples_are_dropped_and_counted_but_a_retained_truth_is_used(mosquitto):
    frame, start_s = sv_frame("OLD"), int(time.time())
    segment = {"start_s": 0, "end_s": 1e4, "frequency_hz": 50}
    truth = {"stream": "NEW0", "nominal_hz": 50, "start_s": start_s, "channels": ["Ia"]}
    truth["segments"] = [{**segment, "magnitudes": [100 / 2**0.5], "angles_deg": [0]}]
    inputs = {
        "frame/a": frame,
        "batch/a": len(frame).to_bytes(2) + frame,
        "json/OLD": block(start_s - 60),
        "truth/NEW0": json.dumps(truth),
    }
    messages = [(f"svpmu/in/{topic}", payload, 1, True) for topic, payload in inputs.items()]
    multiple(messages, "127.0.0.1", mosquitto.port)
    with Service(broker=mosquitto) as service, MqttClient(mosquitto.port) as client:
        # Sent after the subscription, these are new, although their sender asks to retain them.
        names = [f"NEW{n}" for n in range(3)]
        start_s = int(time.time()) - 1
        messages = [(f"svpmu/in/json/{name}", block(start_s), 1, True) for name in names]
        multiple(messages, "127.0.0.1", mosquitto.port)

        def has_truth():
            nonlocal start_s
            if time.time() > start_s + 2:
                start_s += 1
                client.publish("svpmu/in/json/NEW0", block(start_s))
            return service.metrics().find("svpmu_tve_ratio", reference="truth")

        service.wait_until(has_truth, "the truth is used")
        assert sorted(service.streams()) == names
        assert service.metrics().total("svpmu_frames_rejected_total", reason="retained") == 3
        assert [service.log.count(f"stream {name}: locked") for name in names] == [1, 1, 1]


def test_it_is_ready_only_while_an_interface_can_receive(tmp_path):
    with namespace() as net, net.entered():
        net.veth("tx0", "rx0")
        net.veth("tx1", "rx1")
        with Service("--interface", "rx0", "--interface", "rx1") as service:

            def wait_for_answer(status, **body):
                def answered():
                    answer = service.http.get("/readyz")
                    return answer.status_code == status and body.items() <= answer.json().items()

                service.wait_until(answered, f"/readyz gives {status} {body}")

            net.ip("link", "set", "rx1", "down")
            wait_for_answer(200, warning="interface rx1 is down")
            net.ip("link", "set", "tx0", "down")
            wait_for_answer(503, reason="interface rx0 has no link; interface rx1 is down")
            net.ip("link", "delete", "rx0")
            wait_for_answer(503, reason="interface rx0 was removed; interface rx1 is down")
            net.veth("tx0", "rx0")
            wait_for_answer(200)
            net.tcpreplay("tx0", write_capture(tmp_path / "one.pcap", [sv_frame()]))
            service.wait_until(lambda: "MU01" in service.streams(), "the frame arrives")

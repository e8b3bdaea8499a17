"""The quick checks of deploy/. scripts/check-deploy and scripts/check-image run the slow ones."""

import subprocess
import tomllib

import paho.mqtt.client as paho
import pytest

from service.config import load_settings
from tests.support.deployment import DEPLOY, ROOT, ShippedBroker, read_yaml
from tests.support.processes import MqttClient
from tests.support.tools import require, wait_for


@pytest.mark.parametrize("arguments", ["check config prometheus.yml", "test rules alerts.test.yml"])
def test_promtool_passes(arguments):
    command = [require("promtool"), *arguments.split()]
    done = subprocess.run(command, cwd=DEPLOY / "prometheus", capture_output=True, check=False)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def test_every_alert_has_a_rule_test_that_raises_it():
    (group,) = read_yaml("deploy/prometheus/alerts.yml")["groups"]
    tests = read_yaml("deploy/prometheus/alerts.test.yml")["tests"]
    raised = {c["alertname"] for t in tests for c in t["alert_rule_test"] if c.get("exp_alerts")}
    assert raised == {rule["alert"] for rule in group["rules"]}


def test_compose_publishes_on_loopback_only_and_confines_every_service():
    for service in read_yaml("docker-compose.yml")["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert service["read_only"] and service["cap_drop"] == ["ALL"]
        assert "cap_add" not in service
        for volume in service.get("volumes", []):
            source = volume.partition(":")[0]
            assert not source.startswith(".") or (ROOT / source).exists()
    on_bus = read_yaml("docker-compose.process-bus.yml")["services"]
    added = {name: service["cap_add"] for name, service in on_bus.items() if "cap_add" in service}
    assert added == {"svpmu": ["NET_RAW"]}


@pytest.mark.parametrize("name", ["simulated.toml", "process-bus.toml"])
def test_the_service_takes_the_settings_of_compose(name):
    environment = read_yaml("docker-compose.yml")["services"]["svpmu"]["environment"]
    settings = load_settings(DEPLOY / "compose" / name, environment=environment)
    (job,) = read_yaml("deploy/prometheus/prometheus.yml")["scrape_configs"]
    assert job["static_configs"][0]["targets"] == [f"{settings.http.hosts[0]}:{settings.http.port}"]


def test_records_go_to_a_volume_of_the_images_user_and_the_root_stays_read_only():
    service = read_yaml("docker-compose.yml")["services"]["svpmu"]
    folder = service["command"][service["command"].index("--record") + 1]
    assert f"records:{folder}" in service["volumes"]
    assert f"-o 10001 -g 10001 {folder}" in (DEPLOY / "Dockerfile").read_text()
    spec = read_yaml("deploy/kubernetes/statefulset.yaml")["spec"]
    (container,), (claim,) = spec["template"]["spec"]["containers"], spec["volumeClaimTemplates"]
    assert container["args"][-2:] == ["--record", folder]
    assert {"name": claim["metadata"]["name"], "mountPath": folder} in container["volumeMounts"]
    assert container["securityContext"]["readOnlyRootFilesystem"]


def test_kubernetes_runs_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert read_yaml("deploy/kubernetes/kustomization.yaml")["images"][0]["newTag"] == version


def test_a_browser_reads_outputs_by_websocket_and_can_do_no_more(tmp_path):
    def by_websocket(client: paho.Client):
        client.transport = "websockets"

    with (
        ShippedBroker(tmp_path, "mosquitto.conf") as broker,
        MqttClient(broker.port, "#") as local,
        MqttClient(broker.ports[9001], "#", prepare=by_websocket) as browser,
    ):
        # The broker acknowledges what it refuses too, and so shows that it has dealt with it.
        browser._client.publish("svpmu/in/frame/page", b"x", qos=1).wait_for_publish(30)
        local.publish("svpmu/in/frame/A", b"samples")
        local.publish("svpmu/phasor/A", b"report")
        wait_for(lambda: browser.messages and local.payloads("svpmu/phasor/"), "the report")
        assert browser.messages == [("svpmu/phasor/A", b"report")]
        assert local.payloads("svpmu/in/") == [b"samples"]

"""Runs what Compose 5 makes of our files, as plain processes. scripts/check-deploy calls this.

They share a network namespace, with the real ports and names. Only paths are changed.
"""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import psutil
import pytest
import yaml

from tests.support.deployment import ROOT, grafana_dashboard, read_yaml
from tests.support.netns import namespace
from tests.support.processes import MqttClient, Process, accepts
from tests.support.tools import require, svpmu, wait_for

ON_BUS = ("docker-compose.yml", "docker-compose.process-bus.yml")
WITH_HOSTS = 'mount --bind "$0" /etc/hosts && exec "$@"'
PROGRAMS = {"svpmu": ["svpmu"], "prometheus": ["prometheus"]}
"""The entry points of the images."""


def compose_config(*files, **variables):
    command = [require("docker-compose"), "--profile=*", *(f"--file={f}" for f in files), "config"]
    environment = {"PATH": os.environ["PATH"], **variables}
    return subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False
    )


def services_of(*files, **variables):
    done = compose_config(*files, **variables)
    assert done.returncode == 0, done.stderr
    return yaml.safe_load(done.stdout)["services"]


@contextmanager
def started(service, name, folder):
    volumes = service.get("volumes", [])
    stores = {v["target"] for v in volumes if v["type"] == "volume"} - {"/prometheus"}

    def here(text):
        for mount in {"/etc/svpmu", "/etc/prometheus", "/mosquitto/config", "/scratch", *stores}:
            text = text.replace(mount, f"{folder}{mount}")
        return text.replace("=/prometheus", f"={folder}/prometheus")

    for store in ("/scratch", *stores):
        Path(here(store)).mkdir(parents=True, exist_ok=True)
    for volume in volumes:
        if volume["type"] == "bind":
            source, target = volume["source"], volume["target"]
            Path(here(target)).parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if Path(source).is_dir() else shutil.copy)(source, here(target))
    if name == "mosquitto":
        config = Path(here(service["command"][-1]))
        config.write_text("user root\n" + here(config.read_text()))
    (folder / "hosts").write_text("127.0.0.1 localhost svpmu mosquitto prometheus\n")
    command = [
        *(service.get("entrypoint") or PROGRAMS.get(name, [])),
        *map(here, service["command"]),
    ]
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
    with Process(
        ["unshare", "--mount", "sh", "-c", WITH_HOSTS, folder / "hosts", *command],
        {k: here(v) for k, v in service.get("environment", {}).items()} | {"PATH": path},
    ) as process:
        for port in service.get("ports", []):
            number = int(port["published"])
            process.wait_until(lambda number=number: accepts(number), f"port {number} is open")
        yield process


def prometheus(path, **parameters):
    with suppress(httpx.TransportError):
        answer = httpx.get(
            f"http://127.0.0.1:9090/api/v1/{path}", params=parameters, trust_env=False
        )
        if answer.status_code != 503:
            assert answer.is_success, answer.text
            return answer.json()["data"]
    return None


def values(query):
    results = (prometheus("query", query=query) or {"result": []})["result"]
    return [float(r["value"][1]) for r in results if r["value"][1] != "NaN"]


def firing():
    return {
        a["labels"]["alertname"] for a in prometheus("alerts")["alerts"] if a["state"] == "firing"
    }


@pytest.mark.timeout(400)
def test_the_stack_gives_phasors_fills_every_panel_and_alerts_on_silence(tmp_path):
    services = services_of("docker-compose.yml")
    with namespace() as net, net.entered(), ExitStack() as stack:
        running = {
            name: stack.enter_context(started(services[name], name, tmp_path))
            for name in ("mosquitto", "svpmu", "replayer", "prometheus")
        }

        def by_websocket(client):
            client.transport = "websockets"

        with MqttClient(9001, "svpmu/event/Line1", prepare=by_websocket) as browser:
            (fault, *_) = wait_for(lambda: [e for e in browser.json("") if e["type"] == "dropout"])
        assert fault["distance_km"] == pytest.approx(60, abs=2)

        # Longer than any alert waits.
        wait_for(lambda: values("count_over_time(svpmu_stream_up[5m]) > 16"), "80 s of data", 150)
        print("firing:", firing())
        # On a busy machine these two are right to fire.
        assert firing() <= {"SvpmuLatencyOverBudget", "SvpmuReportsDropped"}
        (group,) = prometheus("rules")["groups"]
        assert {rule["health"] for rule in group["rules"]} == {"ok"}
        assert values('svpmu_tve_worst_ratio{reference="truth"}')

        dashboard = grafana_dashboard()
        (source,) = read_yaml("deploy/grafana/provisioning/datasources/prometheus.yml")[
            "datasources"
        ]
        (variable,) = dashboard["templating"]["list"]
        metric, label = variable["query"].removeprefix("label_values(")[:-1].split(", ")
        assert prometheus(f"label/{label}/values", **{"match[]": metric}) == ["Line1"]
        for panel in dashboard["panels"]:
            assert panel["datasource"]["uid"] == source["uid"]
            for target in panel["targets"]:
                query = target["expr"].replace("$stream", variable["allValue"])
                found = values(query.replace("$__rate_interval", "20s"))
                print(panel["title"], target["legendFormat"], found)
                assert found, query

        assert running["replayer"].stop() == 0
        wait_for(lambda: "SvpmuStreamSilent" in firing(), "the alert", 60)
        assert "Traceback" not in running["svpmu"].log


def test_the_override_asks_for_the_interface():
    assert "name the network interface" in compose_config(*ON_BUS).stderr


def test_on_a_process_bus_the_service_and_prometheus_stay_on_loopback(tmp_path):
    capture = tmp_path / "steady.pcap"
    assert svpmu("synth", "steady", "--seconds", 2, "--output", capture).returncode == 0
    with namespace() as net, net.entered(), ExitStack() as stack:
        sending, receiving = net.veth()
        services = services_of(*ON_BUS, PROCESS_BUS=receiving)
        assert services["replayer"]["profiles"]
        assert (services["svpmu"]["cap_drop"], services["svpmu"]["cap_add"]) == (
            ["ALL"],
            ["NET_RAW"],
        )
        stack.enter_context(started(services["mosquitto"], "mosquitto", tmp_path))
        for name in ("svpmu", "prometheus"):
            assert services[name]["network_mode"] == "host"
            running = stack.enter_context(started(services[name], name, tmp_path))
            sockets = psutil.Process(running.process.pid).net_connections()
            assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
        wait_for(lambda: values("svpmu_mqtt_connected == 1"), "a scrape")
        net.tcpreplay(sending, capture)
        wait_for(lambda: values('svpmu_reports_total{stream="MU01"} > 50'), "reports")

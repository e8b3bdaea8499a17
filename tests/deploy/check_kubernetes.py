"""Validates the manifests, and runs their pods as processes. scripts/check-deploy calls this."""

import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import httpx
import kubernetes_validate
import psutil
import pytest
import yaml

from tests.support.deployment import DEPLOY, ShippedBroker, make_secrets, with_password
from tests.support.processes import MqttClient, Process, Service
from tests.support.tools import SVPMU, require, svpmu, wait_for

TOKEN = "0123456789abcdef" * 2


@pytest.fixture(scope="module")
def manifests():
    text = subprocess.check_output([require("kubectl"), "kustomize", DEPLOY / "kubernetes"])
    return {manifest["kind"]: manifest for manifest in yaml.safe_load_all(text)}


@pytest.mark.parametrize("version", ["1.32", "1.37"])
def test_the_manifests_fit_the_schemas_and_a_misspelt_one_does_not(manifests, version):
    assert manifests.keys() == {"ConfigMap", "Service", "StatefulSet"}
    for manifest in manifests.values():
        kubernetes_validate.validate(manifest, version, strict=True)
    misspelt = {**manifests["Service"], "spec": {"publishNotReadyAdresses": True}}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(misspelt, version, strict=True)


def environment_of(container, index):
    """As the kubelet makes it."""
    variables = {}
    for entry in container["env"]:
        value = entry.get("value", str(index))
        for name, earlier in variables.items():
            value = value.replace(f"$({name})", earlier)
        variables[entry["name"]] = value
    return variables


def test_the_pods_share_the_streams_and_outlive_their_broker(manifests, tmp_path):
    spec = manifests["StatefulSet"]["spec"]
    (container,) = spec["template"]["spec"]["containers"]
    secrets, capture = make_secrets(tmp_path), tmp_path / "steady.pcap"
    (secrets / "svpmu.password").rename(secrets / "mqtt-password")
    (secrets / "http-token").write_text(TOKEN)
    (secrets / "sender.toml").write_text(
        '[mqtt]\nusername = "sender"\npassword_file = "sender.password"\nca_file = "ca.crt"'
    )
    config = manifests["ConfigMap"]["data"]["svpmu.toml"]
    (tmp_path / "svpmu.toml").write_text(config.replace("/etc/svpmu-secrets", str(secrets)))
    command, *arguments = (a.replace("/etc/svpmu", str(tmp_path)) for a in container["args"])
    claims = {claim["metadata"]["name"] for claim in spec.get("volumeClaimTemplates", [])}
    stores = {mount["mountPath"] for mount in container["volumeMounts"] if mount["name"] in claims}
    assert svpmu("synth", "steady", "--output", capture).returncode == 0

    def probe(pod, kind):
        """The kubelet has no token, and names the pod by its address."""
        path, host = container[f"{kind}Probe"]["httpGet"]["path"], {"Host": "192.0.2.7:8000"}
        return httpx.get(pod.url + path, headers=host, trust_env=False).status_code

    with ExitStack() as stack:
        broker = stack.enter_context(ShippedBroker(tmp_path, "secure.conf", secrets=secrets))
        address = SimpleNamespace(port=broker.port, url=f"mqtts://127.0.0.1:{broker.port}")
        pods = []
        for index in range(spec["replicas"]):
            options = {"command": command, "environment": environment_of(container, index)}
            own = [f"{tmp_path}/volume-{index}" if a in stores else a for a in arguments]
            pod = Service(*own, "--host", "127.0.0.1", broker=address, **options)
            pods.append(stack.enter_context(pod))
            assert pod.status("/metrics") == 401
            pod.http.headers["Authorization"] = f"Bearer {TOKEN}"
            assert [probe(pod, kind) for kind in ("startup", "liveness", "readiness")] == [200] * 3

        options = ["--streams", 4, "--shards", len(pods), "--config", secrets / "sender.toml"]
        stack.enter_context(
            Process([*SVPMU, "replay", capture, "--loop", "--to", address.url, *options])
        )
        with MqttClient(broker.port, "#", prepare=with_password(secrets, "viewer")) as viewer:
            wait_for(lambda: len({r["stream"] for r in viewer.json("svpmu/phasor/")}) == 4)
            assert viewer.payloads("svpmu/shard/1/status") == [b"online"]
        shares = [set(pod.streams()) for pod in pods]
        assert all(shares) and sum(map(len, shares)) == 4
        limit_mib = int(container["resources"]["limits"]["memory"].removesuffix("Mi"))
        used_mib = [psutil.Process(pod.process.pid).memory_info().rss >> 20 for pod in pods]
        print("MiB:", used_mib)
        assert max(used_mib) < limit_mib / 2

        broker.stop()
        for index, pod in enumerate(pods):
            wait_for(lambda pod=pod: probe(pod, "readiness") == 503, "not ready")
            assert probe(pod, "liveness") == 200
            heard = svpmu(
                "listen", f"127.0.0.1:{pod.c37_port}", "--idcode", 1 + index, "--count", 1
            )
            assert heard.returncode == 0, heard.stderr
        assert manifests["Service"]["spec"]["publishNotReadyAddresses"]

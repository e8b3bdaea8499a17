"""Applies the manifests to a real Kubernetes API server. scripts/check-deploy calls this.

The server, its store and its controllers run on the loopback of a network namespace. There is no
kubelet, so the pods are made and admitted, but do not run.
"""

import json
import secrets
import subprocess
from contextlib import ExitStack

import pytest

from tests.support.deployment import DEPLOY
from tests.support.netns import namespace
from tests.support.processes import Process
from tests.support.tools import require, wait_for


@pytest.fixture(scope="module")
def kubectl(tmp_path_factory):
    """Runs kubectl in a namespace that enforces the `restricted` Pod Security Standard."""
    folder, token = tmp_path_factory.mktemp("cluster"), secrets.token_hex(16)
    key, config = folder / "accounts.key", folder / "kubeconfig"
    subprocess.run([require("openssl"), "genrsa", "-out", key], check=True, capture_output=True)
    (folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
    cluster = {"server": "https://127.0.0.1:6443", "certificate-authority": "apiserver.crt"}
    context = {"cluster": "it", "user": "it", "namespace": "svpmu"}
    parts = {"cluster": cluster, "user": {"token": token}, "context": context}
    lists = {f"{kind}s": [{"name": "it", kind: part}] for kind, part in parts.items()}
    config.write_text(
        json.dumps({"apiVersion": "v1", "kind": "Config", "current-context": "it", **lists})
    )

    def run(*arguments):
        command = [require("kubectl"), f"--kubeconfig={config}", f"--cache-dir={folder}/cache"]
        return subprocess.run([*command, *arguments], capture_output=True, text=True, check=False)

    with namespace() as net, net.entered(), ExitStack() as stack:

        def start(program, *arguments):
            return stack.enter_context(Process([require(program), *arguments]))

        start("etcd", f"--data-dir={folder}/etcd", "--listen-peer-urls=http://127.0.0.1:2380")
        start(
            "kube-apiserver",
            "--etcd-servers=http://127.0.0.1:2379",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--service-cluster-ip-range=10.0.0.0/24",
            f"--cert-dir={folder}",
            f"--token-auth-file={folder}/tokens.csv",
            "--service-account-issuer=https://127.0.0.1:6443",
            f"--service-account-key-file={key}",
            f"--service-account-signing-key-file={key}",
        )
        wait_for(lambda: run("get", "--raw=/readyz").stdout == "ok", "the API server", 150)
        start(
            "kube-controller-manager",
            f"--kubeconfig={config}",
            "--controllers=statefulset,serviceaccount",
            "--leader-elect=false",
            "--secure-port=0",
        )
        assert run("create", "namespace", "svpmu").returncode == 0
        levels = [f"pod-security.kubernetes.io/{mode}=restricted" for mode in ("enforce", "warn")]
        assert run("label", "namespace", "svpmu", *levels).returncode == 0
        wait_for(lambda: run("get", "serviceaccount/default").returncode == 0, "its account", 90)
        yield run


@pytest.mark.timeout(400)
def test_the_server_takes_the_manifests_and_makes_every_pod(kubectl):
    options = ["--server-side", "--validate=strict", "--warnings-as-errors"]
    applied = kubectl("apply", "-k", DEPLOY / "kubernetes", *options)
    assert applied.returncode == 0, applied.stderr
    replicas = int(kubectl("get", "statefulset/svpmu", "-o=jsonpath={.spec.replicas}").stdout)
    pods = [f"pod/svpmu-{index}" for index in range(replicas)]
    assert pods
    wait_for(lambda: kubectl("get", "pods", "-o=name").stdout.split() == pods, "the pods", 90)


@pytest.mark.timeout(400)
def test_the_server_refuses_a_pod_that_is_not_confined(kubectl):
    assert "violates PodSecurity" in kubectl("run", "plain", "--image=svpmu").stderr

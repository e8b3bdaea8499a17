"""The files of deploy/, with only their paths and ports changed, and secrets for them."""

import json
import os
import re
import subprocess
from pathlib import Path

import yaml

from tests.support.processes import Process, accepts
from tests.support.tools import free_port, require

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
PASSWORDS = {user: f"{user} pässword-7f3a" for user in ("svpmu", "sender", "viewer")}


def read_yaml(path):
    return yaml.safe_load((ROOT / path).read_text())


def grafana_dashboard():
    return json.loads((DEPLOY / "grafana/dashboards/svpmu.json").read_text())


def make_secrets(folder):
    """What secure.conf needs, clients' certificates, and a CA that has signed nothing of ours."""

    def certificate(name, *options):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt", "-subj", f"/CN={name}"]
        run("openssl", "req", "-x509", "-days", "2", *key, *files, *options)

    def signed(name, ca, *options):
        leaf = ["-addext", "basicConstraints=CA:FALSE"]
        certificate(name, "-CA", f"{ca}.crt", "-CAkey", f"{ca}.key", *leaf, *options)

    def run(program, *arguments):
        subprocess.run([require(program), *arguments], cwd=folder, check=True, capture_output=True)

    for ca in ("ca", "other-ca"):
        certificate(ca, "-addext", "keyUsage=keyCertSign")
    signed("broker", "ca", "-addext", "subjectAltName=IP:127.0.0.1")
    signed("stranger", "other-ca")
    for name in ("svpmu", "site1", "control-room"):
        signed(name, "ca")
    (folder / "passwords").touch(0o600)
    for user, password in PASSWORDS.items():
        run("mosquitto_passwd", "-b", "passwords", user, password)
        (folder / f"{user}.password").write_text(password + "\n", "utf-8")
    return folder


class ShippedBroker(Process):
    """Mosquitto on loopback. `ports` gives the port that stands for each in the files."""

    def __init__(self, folder, *names, secrets="", central=None):
        text = "\n".join((DEPLOY / "mosquitto" / name).read_text() for name in names)
        self.ports = {int(port): free_port() for port in re.findall(r"(?m)^listener (\d+)", text)}
        text = re.sub(
            r"(?m)^listener (\d+)", lambda m: f"listener {self.ports[int(m[1])]} 127.0.0.1", text
        )
        text = text.replace("/mosquitto/config", str(DEPLOY / "mosquitto"))
        text = text.replace("/mosquitto/secrets", str(secrets))
        if central:
            text = text.replace("central.example:8884", f"127.0.0.1:{central.ports[8884]}")
        self.port = next(iter(self.ports.values()))
        self.url = f"mqtt://127.0.0.1:{self.port}"
        config = folder / f"{self.port}.conf"
        config.write_text(text + ("user root\n" if os.geteuid() == 0 else ""))
        super().__init__([require("mosquitto"), "-c", config])

    def start(self):
        super().start()
        self.wait_until(lambda: all(map(accepts, self.ports.values())), "Mosquitto listens")


def with_password(secrets, user):
    """For MqttClient's `prepare`, as is `with_certificate`."""

    def prepare(client):
        client.tls_set(secrets / "ca.crt")
        client.username_pw_set(user, PASSWORDS[user])

    return prepare


def with_certificate(secrets, user):
    files = [secrets / name for name in ("ca.crt", f"{user}.crt", f"{user}.key")]
    return lambda client: client.tls_set(*files)

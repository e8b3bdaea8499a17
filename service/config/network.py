"""The `[mqtt]` and `[http]` tables."""

import ipaddress
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import Field, FilePath, SecretStr, field_validator, model_validator

from protocols.text_encoding import decode_text
from service.config.section import Section
from service.config.values import Name, Port, Words

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_MAX_SECRET_BYTES = 4096


@dataclass(frozen=True, slots=True)
class BrokerAddress:
    host: str
    port: int
    tls: bool = False

    @classmethod
    def parse(cls, url: str) -> Self:
        """Raises ValueError for a bad URL, without quoting it, because it may hold a password."""
        if "@" in url:
            raise ValueError(
                "a broker's URL must not hold a user or password: set SVPMU_MQTT_USERNAME and "
                "SVPMU_MQTT_PASSWORD, or mqtt.password_file"
            )
        try:
            parts = urlsplit(url.strip())
            if parts.hostname and parts.path in ("", "/") and parts.port != 0:
                parts.hostname.encode("idna")
                port = parts.port or _DEFAULT_PORTS[parts.scheme]
                return cls(parts.hostname, port, _DEFAULT_PORTS[parts.scheme] == 8883)
        except (ValueError, KeyError):
            pass
        raise ValueError("write a broker as mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS")

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{endpoint(self.host, self.port)}"


class MqttSettings(Section):
    port: Port = 1883
    """This and `host` are where the embedded broker listens."""
    host: Name = "127.0.0.1"
    prefix: Name = "svpmu"
    client_id: Name | None = None
    username: Name | None = None
    password: SecretStr | None = None
    password_file: FilePath | None = None
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    verify: bool = True
    phasors: bool = True
    station: bool = True
    flat_rate: float = Field(default=0, ge=0, le=240, allow_inf_nan=False)
    """Reports a second on each stream's flat topic; 0 for none."""

    @field_validator("prefix")
    @classmethod
    def _plain_topic(cls, prefix: str) -> str:
        if not prefix.isprintable() or set(prefix) & set("+#") or not prefix.strip("/"):
            raise ValueError("the prefix must be a topic without + or #, such as site1/svpmu")
        return prefix.rstrip("/")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.secret() is not None and self.username is None:
            raise ValueError("a password needs a username")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self

    def secret(self) -> str | None:
        return _secret("password", self.password, self.password_file)


class HttpSettings(Section):
    port: Port = 8000
    token: SecretStr | None = None
    token_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    hosts: Annotated[tuple[str, ...], Words] = Field(default=(), max_length=64)
    """Names, other than addresses and localhost, by which browsers reach the service."""

    @field_validator("hosts")
    @classmethod
    def _plain_names(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(r"[\w.-]{1,253}", name, re.ASCII) for name in names):
            raise ValueError("give whole names with no scheme, port or *, such as pmu.example.org")
        return tuple(name.lower().removesuffix(".") for name in names)

    @model_validator(mode="after")
    def _check(self) -> Self:
        token = self.secret()
        if token and not re.fullmatch(r"[!-~]{1,1024}", token):
            raise ValueError(
                "the token must be one word of up to 1024 ASCII characters; "
                "`openssl rand -hex 24` makes one"
            )
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self

    def secret(self) -> str | None:
        return _secret("token", self.token, self.token_file)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def endpoint(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _secret(name: str, given: SecretStr | None, path: Path | None) -> str | None:
    if given is not None and path is not None:
        raise ValueError(f"give {name} or {name}_file, not both")
    if path is not None:
        with path.open("rb") as file:
            secret = decode_text(file.read(_MAX_SECRET_BYTES)).strip("\n")
    elif given is not None:
        secret = given.get_secret_value()
    else:
        return None
    if not secret:
        raise ValueError(f"the {name} is empty")
    return secret

"""The top level of the config file."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, field_validator, model_validator

from service.config.c37 import C37Settings
from service.config.network import BrokerAddress, HttpSettings, MqttSettings
from service.config.recorder import RecorderSettings
from service.config.section import Section
from service.config.shards import Shard
from service.config.streams import StreamSettings, refuse_repeats
from service.config.values import (
    MAX_SAMPLE_RATE_HZ,
    EstimatorSpec,
    Name,
    Nominal,
    SampleRate,
    SaturationMode,
    Words,
)

MOST_STREAMS = 4096


def _rate(value: object) -> int | Literal["sample"]:
    text = str(value).strip().lower().removesuffix(".0")
    if text == "sample":
        return "sample"
    if not (text.isascii() and text.isdigit() and 1 <= int(text) <= MAX_SAMPLE_RATE_HZ):
        raise ValueError("give a whole number of reports a second, such as 50")
    return int(text)


class Settings(Section):
    """docs/configuration.md describes each key."""

    version: Literal[1] = 1
    estimator: EstimatorSpec = "robust-p"
    compare: Annotated[tuple[EstimatorSpec, ...], Words] = Field(default=(), max_length=8)
    rate: Annotated[int | Literal["sample"], PlainValidator(_rate)] | None = None
    offsets: bool = False
    quality: bool = False
    saturation: SaturationMode = "correct"
    nominal: Nominal | None = None
    sample_rate_hz: SampleRate | None = None
    reorder_ms: float = Field(default=5, ge=1, le=50)
    latency_budget_ms: float | None = Field(default=None, gt=0)

    pcap: Path | None = None
    speed: float = Field(default=1, ge=0.001, le=1000)
    loop: bool = False
    interface: Annotated[tuple[Name, ...], Words] = Field(default=(), max_length=8)
    broker: (
        Annotated[BrokerAddress, PlainValidator(lambda v: BrokerAddress.parse(str(v)))] | None
    ) = None
    scl: Path | None = None
    shard: Annotated[Shard, PlainValidator(lambda v: Shard.parse(str(v)))] | None = None
    discover: bool = True
    max_streams: int = Field(default=256, ge=1, le=MOST_STREAMS)

    realtime_priority: int | None = Field(default=None, ge=1, le=99)

    host: Name = "127.0.0.1"
    mqtt: MqttSettings = MqttSettings()
    http: HttpSettings = HttpSettings()
    c37: C37Settings = C37Settings()
    recorder: RecorderSettings = RecorderSettings()
    streams: tuple[StreamSettings, ...] = Field(default=(), max_length=MOST_STREAMS)

    @field_validator("interface")
    @classmethod
    def _each_once(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(names))

    @model_validator(mode="after")
    def _check_streams(self) -> Self:
        refuse_repeats("the stream", (stream.id for stream in self.streams))
        refuse_repeats(
            "the IDCODE", [self.station_idcode, *(stream.idcode for stream in self.streams)]
        )
        if not self.discover and not self.streams:
            raise ValueError("with discover = false, list at least one [[streams]] table")
        return self

    @property
    def station_idcode(self) -> int:
        return self.c37.idcode + (self.shard.index if self.shard else 0)

    def with_one_estimator(self) -> Self:
        """Without the estimators that streams and channels choose for themselves."""
        streams = tuple(stream.without_estimators() for stream in self.streams)
        return self.model_copy(update={"streams": streams})

    def owns(self, stream_id: str) -> bool:
        return self.shard is None or self.shard.owns(stream_id)

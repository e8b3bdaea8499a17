"""A synthetic stream's true phasors, as the JSON that lies beside its pcap or goes over MQTT."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from estimators.base import Phasors
from estimators.evaluation.waveform import Segment, Waveform, true_phasors
from protocols.errors import DecodeError
from protocols.text_encoding import decode_text
from service.config.mistakes import describe
from service.config.values import Name, Nominal
from service.model import MAX_CHANNELS

MAX_TRUTH_BYTES = 1 << 18
MAX_SEGMENTS = 64


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class TrueSegment(_Strict):
    """Times count from the truth's start. Angles are of a cosine, at `start_s`."""

    start_s: float = Field(ge=0, le=1e9)
    end_s: float = Field(ge=0, le=1e9)
    frequency_hz: float = Field(gt=0, le=1e6)
    magnitudes: tuple[float, ...] = Field(max_length=MAX_CHANNELS)
    angles_deg: tuple[float, ...] = Field(max_length=MAX_CHANNELS)


class Truth(_Strict):
    version: Literal[1] = 1
    stream: Name
    nominal_hz: Nominal
    start_s: int = Field(ge=0, le=1 << 40)
    """A Unix second."""
    repeats_every_s: int | None = Field(default=None, ge=1, le=1 << 40)
    channels: tuple[Name, ...] = Field(max_length=MAX_CHANNELS)
    segments: tuple[TrueSegment, ...] = Field(min_length=1, max_length=MAX_SEGMENTS)

    @model_validator(mode="after")
    def _one_phasor_each(self) -> Self:
        if any(
            {len(s.magnitudes), len(s.angles_deg)} != {len(self.channels)} for s in self.segments
        ):
            raise ValueError("each segment needs a magnitude and an angle for each channel")
        return self

    @classmethod
    def of(cls, waveform: Waveform, stream: str, start_s: int) -> Self:
        segments = [
            {
                "start_s": segment.start_s,
                "end_s": segment.end_s,
                "frequency_hz": segment.frequency_hz,
                "magnitudes": np.abs(segment.phasors).tolist(),
                "angles_deg": np.angle(segment.phasors, deg=True).tolist(),
            }
            for segment in waveform.segments
        ]
        table = {"stream": stream, "nominal_hz": waveform.nominal_hz, "start_s": start_s}
        return cls.model_validate({**table, "channels": waveform.channels, "segments": segments})

    @classmethod
    def parse(cls, data: bytes) -> Self:
        if len(data) > MAX_TRUTH_BYTES:
            raise DecodeError("too_large", f"a truth may have {MAX_TRUTH_BYTES >> 10} kB")
        try:
            return cls.model_validate_json(decode_text(data))
        except ValidationError as error:
            key, problem = describe(error, cls)
            raise DecodeError("malformed", f"{key or 'the truth'}: {problem}") from None

    def phasors_at(self, time_s: float, channels: Sequence[str], window_s: float) -> Phasors:
        """NaN for a channel it does not know, and if the window spans two segments."""
        segments = [
            Segment(
                s.start_s,
                s.end_s,
                s.frequency_hz,
                np.multiply(s.magnitudes, np.exp(1j * np.radians(s.angles_deg))),
            )
            for s in self.segments
        ]
        times_s = np.array([self._since_start_s(time_s)])
        known = true_phasors(segments, self.nominal_hz, times_s, window_s)[0]
        by_name = dict(zip(self.channels, known, strict=True))
        return np.array([by_name.get(name, np.nan) for name in channels], np.complex128)

    def _since_start_s(self, time_s: float) -> float:
        elapsed_s = time_s - self.start_s
        return elapsed_s % self.repeats_every_s if self.repeats_every_s else elapsed_s


def path_beside(capture: Path) -> Path:
    """fault.truth.json, for fault.pcap or fault.pcap.gz."""
    return capture.with_name(f"{Path(capture.name.removesuffix('.gz')).stem}.truth.json")

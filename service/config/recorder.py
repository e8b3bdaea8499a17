"""The `[recorder]` table: which disturbances are kept on disk, and where."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from service.config.section import Section

Cause = Literal["current", "voltage", "frequency", "rocof", "distance"]


class RecorderSettings(Section):
    folder: Path | None = None
    max_mb: float = Field(default=1000.0, gt=0, le=1e7)
    """For all records together. Beyond it, the oldest are removed."""
    max_per_minute: int = Field(default=10, ge=1, le=600)
    """Records of one stream."""

    before_s: float = Field(default=0.2, ge=0.04, le=0.4)
    """The upper limit is what the sample buffer still holds when a trigger is noticed."""
    after_s: float = Field(default=0.5, ge=0.1, le=10)
    max_length_s: float = Field(default=3.0, gt=0, le=20)
    """Further triggers and reclosures extend a record up to this length."""

    triggers: tuple[Cause, ...] = ("current", "voltage", "frequency", "rocof", "distance")
    current_ratio: float = Field(default=1.5, gt=1, le=100)
    current_step_a: float = Field(default=10.0, ge=0)
    """A current triggers above `current_ratio` times its recent load, plus this."""
    voltage_ratio: float = Field(default=0.85, gt=0, lt=1)
    """A voltage triggers below this share of its recent level."""
    frequency_hz: float = Field(default=0.5, gt=0)
    """From the nominal frequency, either way."""
    rocof_hz_s: float = Field(default=0.5, gt=0)

    @model_validator(mode="after")
    def _holds_one_trigger(self) -> Self:
        if self.before_s + self.after_s > self.max_length_s + 1e-9:
            raise ValueError("max_length_s must be at least before_s plus after_s")
        return self

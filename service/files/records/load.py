"""From the files of a COMTRADE record to samples on the engine's grid."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from estimators.base import Floats
from protocols.comtrade import MAX_FILE_BYTES, MAX_VALUES, Record, read_record, split_cff
from protocols.frames import NS_PER_S
from service.errors import UserError, Warn
from service.files.records.channels import describe_channels
from service.files.records.nominal import choose_nominal_hz
from service.files.records.resample import Resampler, holds_waveform, true_runs
from service.model import Channel, SampleBlock

DEFAULT_SAMPLES_PER_CYCLE = 80
_KEPT_SAMPLES_PER_CYCLE = range(16, 257, 4)


@dataclass(frozen=True, slots=True)
class LoadedRecord:
    block: SampleBlock
    record: Record
    """The header, and the samples at their own times and in their own units."""

    def facts(self) -> dict[str, object]:
        """What the record says of itself, in strict JSON values."""
        config = self.record.config
        return {
            "station": config.station,
            "device": config.device,
            "revision": config.revision,
            "format": config.format,
            "encoding": config.encoding,
            "start": _iso(config.start_ns),
            "trigger": None if config.trigger_ns is None else _iso(config.trigger_ns),
            "duration_s": round(float(self.record.times_s[-1]), 9),
            "recorded_samples": len(self.record.times_s),
            "recorded_rates_hz": list(dict.fromkeys(rate_hz for rate_hz, _ in config.rates)),
            "recorded_units": [channel.unit for channel in config.analogs],
            "digital_channels": list(config.digital_names),
        }


def load_record(
    path: Path,
    *,
    encoding: str | None = None,
    nominal_hz: int | None = None,
    samples_per_cycle: int | None = None,
    warn: Warn,
) -> LoadedRecord:
    """Reads a record, given either of its files. What is None is found from the record."""
    if path.suffix.lower() == ".cff":
        cfg, dat = split_cff(_read(path))
    else:
        cfg, dat = _read(_partner(path, ".cfg")), _read(_partner(path, ".dat"))
    record = read_record(cfg, dat, warn, encoding)
    block = to_block(
        record, record.config.station or path.stem, nominal_hz, samples_per_cycle, warn
    )
    return LoadedRecord(block, record)


def to_block(
    record: Record,
    stream: str,
    nominal_hz: int | None,
    samples_per_cycle: int | None,
    warn: Warn,
) -> SampleBlock:
    if not record.config.analogs:
        raise UserError("the record has no analog channel, so there is nothing to measure")
    channels, unit_factors = describe_channels(record.config.analogs, warn)
    nominal_hz, served = choose_nominal_hz(record, channels, nominal_hz, warn)
    rate_hz = nominal_hz * (samples_per_cycle or _own_samples_per_cycle(record, nominal_hz))
    second, fraction_ns = divmod(record.config.start_ns, NS_PER_S)
    times_s = record.times_s + fraction_ns / NS_PER_S
    indices = _grid(times_s, rate_hz, nominal_hz, len(channels), warn)
    values = np.full((len(channels), len(indices)), np.nan)
    if served:
        resampler = Resampler(times_s, indices, rate_hz, nominal_hz)
        for row, analog in enumerate(record.config.analogs):
            values[row] = resampler(record.values[row] * unit_factors[row], analog.skew_s)
    _warn_of_missing(record, channels, warn)
    first_index = second * rate_hz + indices.start
    return SampleBlock(stream, channels, rate_hz, nominal_hz, first_index, values)


def _partner(path: Path, suffix: str) -> Path:
    """The record's file with this suffix, in whatever case it was saved."""
    if path.suffix.lower() == suffix or not path.exists():
        return path
    for exact in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
        if exact.exists():
            return exact
    wanted = path.with_suffix(suffix).name
    for sibling in sorted(path.parent.glob("*")):
        if sibling.name.lower() == wanted.lower():
            return sibling
    raise UserError(f"a COMTRADE record has two files: put {wanted} beside {path}")


def _read(path: Path) -> bytes:
    try:
        size = path.stat().st_size
        if size > MAX_FILE_BYTES:
            raise UserError(
                f"{path} is past the limit of {MAX_FILE_BYTES} bytes: export a part of the record"
            )
        with path.open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from error


def _own_samples_per_cycle(record: Record, nominal_hz: int) -> int:
    """Those of the record's highest rate, if they suit the estimators."""
    if record.config.rates:
        rate_hz = max(rate_hz for rate_hz, _ in record.config.rates)
    else:
        rate_hz = (len(record.times_s) - 1) / (float(record.times_s[-1]) or 1)
    own = round(rate_hz / nominal_hz)
    if own in _KEPT_SAMPLES_PER_CYCLE and math.isclose(own * nominal_hz, rate_hz, rel_tol=1e-5):
        return own
    return DEFAULT_SAMPLES_PER_CYCLE


def _grid(times_s: Floats, rate_hz: int, nominal_hz: int, channels: int, warn: Warn) -> range:
    """The samples to make, counted from the second in which the record starts."""
    steps_s = np.diff(times_s)
    fast = holds_waveform(steps_s, nominal_hz)
    if not fast.all():
        warn(
            f"{steps_s[~fast].sum():.4g} s of the record's {steps_s.sum():.4g} s are sampled too "
            f"slowly to hold a {nominal_hz} Hz waveform: phasors there are invalid"
        )
    spans = [times_s[[0, -1]]]
    if fast.any():
        # Minutes of slow trend before or after a fault are no reason to refuse it.
        runs = true_runs(fast)
        spans.append(times_s[[runs[0, 0], runs[-1, 1]]])
    for first_s, last_s in spans:
        first = math.ceil(first_s * rate_hz - 0.01)
        indices = range(first, max(math.floor(last_s * rate_hz + 0.01), first) + 1)
        if len(indices) * channels <= MAX_VALUES:
            return indices
    raise UserError(
        f"{steps_s.sum():.4g} s of {channels} channels at {rate_hz} samples a second are past the "
        f"limit of {MAX_VALUES} values: export a part of the record"
    )


def _warn_of_missing(record: Record, channels: tuple[Channel, ...], warn: Warn) -> None:
    counts = np.isnan(record.values).sum(axis=1)
    if counts.any():
        names = [channels[row].name for row in np.flatnonzero(counts)]
        listed = ", ".join(map(repr, names[:4])) + (" and others" if names[4:] else "")
        warn(f"the record lacks {counts.sum()} values, in {listed}")


def _iso(unix_ns: int) -> str:
    second, fraction_ns = divmod(unix_ns, NS_PER_S)
    moment = datetime.fromtimestamp(second, UTC)
    return f"{moment:%Y-%m-%dT%H:%M:%S}.{fraction_ns // 1000:06d}Z"

"""The configuration file: channels, rates and the time of the first sample."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from protocols.comtrade.dates import parse_utc_offset_s, read_moments
from protocols.errors import DecodeError
from protocols.text_encoding import decode_text, guess_code_page, wide_encoding

MAX_CONFIG_BYTES = 4 << 20
MAX_ANALOG_CHANNELS = 1024
MAX_DIGITAL_CHANNELS = 16_384
MAX_RATES = 10_000
MIN_RATE_HZ, MAX_RATE_HZ = 1e-6, 1e9
FORMATS = ("ASCII", "BINARY", "BINARY32", "FLOAT32")
CSV_FORMAT = "CSV"
"""The format of a record that was made from a waveform CSV."""

_FIELDS_1991, _FIELDS_1999 = 10, 13
_DIGITAL_FIELDS = 5
_PHASE = re.compile(r"(L?[ABCRSTY123]-?){1,2}[NGE]?|[NGE0]", re.IGNORECASE)
_END_OF_FILE = "\x1a"


@dataclass(frozen=True, slots=True)
class AnalogChannel:
    """A value in `unit` is `multiplier` times the stored number, plus `offset`."""

    name: str
    phase: str
    unit: str
    multiplier: float
    offset: float
    skew_s: float
    """How long after a row's time this channel was sampled."""
    stored_range: tuple[float, float]
    """The header's minimum and maximum: the converter's range, or just the channel's peaks."""
    to_primary: float
    """The transformer's ratio if the values are secondary, else 1."""
    primary_rating: float
    """The transformer's rated primary value if the values are secondary, else 0."""
    side: Literal["primary", "secondary"] | None
    """The transformer's side that the values are of, after `to_primary`. None if not given."""


@dataclass(frozen=True, slots=True)
class Config:
    station: str
    device: str
    revision: str
    encoding: str
    analogs: tuple[AnalogChannel, ...]
    digital_names: tuple[str, ...]
    line_hz: float
    """0 if the record does not say."""
    rates: tuple[tuple[float, int], ...]
    """Each rate in hertz, with the number of its last sample. Empty if there is no rate."""
    declared_samples: int
    start_ns: int
    """Unix time, like `trigger_ns`."""
    trigger_ns: int | None
    format: str
    timestamp_unit_s: float


class _Lines:
    """Reads the configuration line by line, and puts the line's number in errors."""

    def __init__(self, text: str) -> None:
        self._lines = enumerate(text.partition(_END_OF_FILE)[0].split("\n"), 1)
        self._number = 0

    def optional(self) -> list[str]:
        for number, line in self._lines:
            if line.strip():
                self._number = number
                return [field.strip() for field in line.split(",")]
        return []

    def take(self, what: str, least_fields: int = 1) -> list[str]:
        fields = self.optional()
        if not fields:
            raise DecodeError("format", f"the configuration ends before {what}: copy it again")
        if len(fields) < least_fields:
            raise self.error(f"{what} needs {least_fields} fields with commas between them")
        return fields

    def number(self, text: str, what: str, default: float | None = None) -> float:
        if not text and default is not None:
            return default
        try:
            # Fortran writes its exponents with a D.
            value = float(text.upper().replace("D", "E"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"{what} is {text[:40]!r}, which is not a number")
        return value

    def count(self, text: str, what: str, limit: int) -> int:
        value = self.number(text, what)
        if not value.is_integer() or value < 0:
            raise self.error(f"{what} is {text[:40]!r}, which is not a count")
        if value > limit:
            raise self.error(f"{what} is {text[:40]}, and the limit is {limit}")
        return int(value)

    def error(self, cause: str) -> DecodeError:
        return DecodeError("format", f"line {self._number} of the COMTRADE configuration: {cause}")


def parse_config(data: bytes, encoding: str | None, warn: Callable[[str], None]) -> Config:
    if len(data) > MAX_CONFIG_BYTES:
        raise DecodeError(
            "limit", f"the configuration is past the limit of {MAX_CONFIG_BYTES} bytes"
        )
    if not wide_encoding(data):
        # Some recorders pad the file to a whole block.
        data = data.rstrip(b"\0")
    guessed = None if encoding else guess_code_page(data)
    text = decode_text(data, encoding or guessed, lenient=True)
    lines = _Lines(text)
    station, device, revision = _identity(lines.take("the station's name"))
    analog_count, digital_count = _channel_counts(lines)
    analogs = tuple(_analog(lines, warn) for _ in range(analog_count))
    digital_names = tuple(_digital_name(lines, revision, warn) for _ in range(digital_count))
    line_hz, rates, declared_samples, start = _sampling(lines)
    trigger = lines.take("the trigger's date and time")
    data_format = lines.take("the data format")[0].upper()
    if data_format not in FORMATS:
        raise lines.error(f"the data format {data_format[:40]!r} is none of {', '.join(FORMATS)}")
    multiplier = lines.number((lines.optional() or [""])[0], "the time multiplier", 1.0)
    time_code = (lines.optional() or [""])[0]
    utc_offset_s = parse_utc_offset_s(time_code)
    if utc_offset_s is None:
        warn(f"the time code {time_code[:40]!r} is not understood: times are taken as UTC")
    start_ns, trigger_ns = read_moments(start, trigger, revision == "1991", utc_offset_s or 0, warn)
    has_nanoseconds = re.search(r":\d+[.,:]\d{7}", ",".join(start)) is not None
    if guessed:
        warn(f"the record's names are read as {guessed}: if they look wrong, set --encoding")
    elif encoding and "\ufffd" in text:
        warn(f"some of the record's names are not {encoding} text: check --encoding")
    return Config(
        station=station,
        device=device,
        revision=revision,
        encoding=encoding or guessed or "unicode",
        analogs=analogs,
        digital_names=digital_names,
        line_hz=line_hz,
        rates=rates,
        declared_samples=declared_samples,
        start_ns=start_ns,
        trigger_ns=trigger_ns,
        format=data_format,
        timestamp_unit_s=(multiplier if multiplier > 0 else 1)
        * (1e-9 if has_nanoseconds else 1e-6),
    )


def _identity(fields: list[str]) -> tuple[str, str, str]:
    """The revision is the last field, since a station's name may hold commas."""
    while len(fields) > 2 and not fields[-1]:
        fields.pop()
    if len(fields) > 2 and re.fullmatch(r"[0-9]{4}", fields[-1]):
        return ",".join(fields[:-2]), fields[-2], fields[-1]
    return fields[0], ",".join(fields[1:]), "1991"


def _channel_counts(lines: _Lines) -> tuple[int, int]:
    counts = {"A": "0", "D": "0"}
    for field in filter(None, lines.take("the count of channels", 2)[1:]):
        if field[-1].upper() not in counts:
            raise lines.error('expected the count of channels, such as "8,6A,2D"')
        counts[field[-1].upper()] = field[:-1]
    return (
        lines.count(counts["A"], "the count of analog channels", MAX_ANALOG_CHANNELS),
        lines.count(counts["D"], "the count of digital channels", MAX_DIGITAL_CHANNELS),
    )


def _analog(lines: _Lines, warn: Callable[[str], None]) -> AnalogChannel:
    fields = lines.take("an analog channel", _FIELDS_1991)
    while len(fields) > _FIELDS_1991 and not fields[-1]:
        fields.pop()
    extra = len(fields) - _FIELDS_1999
    # Commas in a text add fields. So do decimal commas, but then the unit's place holds a number.
    if extra > 0 and fields[4 + extra][:1].isalpha() and fields[-1].upper() in ("P", "S"):
        fields[1 : 4 + extra] = name, phase, _ = _name_phase_circuit(fields[1 : 4 + extra])
        warn(
            f"a channel has a comma inside a field, and is read as {name[:80]!r} with the phase "
            f"{phase[:8]!r}: if that is wrong, remove the comma from the configuration"
        )
    flag = fields[12].upper()[:1] if len(fields) == _FIELDS_1999 else "P"
    if len(fields) > _FIELDS_1999 or flag not in ("P", "S"):
        raise lines.error(
            f"an analog channel has {_FIELDS_1991} fields, or {_FIELDS_1999} that end in P or S. "
            "Is there a comma in a name or a number?"
        )
    name = fields[1]
    to_primary, primary = 1.0, 0.0
    side: Literal["primary", "secondary"] | None = None
    if flag == "S":
        primary = lines.number(fields[10], "the primary rating", 0.0)
        secondary = lines.number(fields[11], "the secondary rating", 0.0)
        if primary > 0 and secondary > 0:
            to_primary, side = primary / secondary, "primary"
        else:
            side = "secondary"
            warn(f"channel {name!r} has secondary values and no ratio: they stay secondary")
    elif len(fields) == _FIELDS_1999:
        side = "primary"
    elif len(fields) == _FIELDS_1999 - 1 and fields[10] != fields[11]:
        warn(f"channel {name!r} has a ratio and neither P nor S: its values are taken as primary")
    return AnalogChannel(
        name=name,
        phase=fields[2],
        unit=fields[4],
        multiplier=lines.number(fields[5], "the multiplier"),
        offset=lines.number(fields[6], "the offset", 0.0),
        skew_s=lines.number(fields[7], "the skew", 0.0) * 1e-6,
        stored_range=(
            lines.number(fields[8], "the minimum", 0.0),
            lines.number(fields[9], "the maximum", 0.0),
        ),
        to_primary=to_primary,
        primary_rating=primary,
        side=side,
    )


def _name_phase_circuit(parts: list[str]) -> list[str]:
    """Rejoins three fields that commas have split further, by finding the phase among them."""
    inner = range(1, len(parts) - 1)
    phases = [at for at in inner if _PHASE.fullmatch(parts[at])]
    at = (phases or [at for at in inner if not parts[at]] or inner)[-1]
    return [",".join(parts[:at]), parts[at], ",".join(parts[at + 1 :])]


def _digital_name(lines: _Lines, revision: str, warn: Callable[[str], None]) -> str:
    fields = lines.take("a digital channel", 2)
    while len(fields) > 2 and not fields[-1]:
        fields.pop()
    if revision == "1991" or len(fields) <= _DIGITAL_FIELDS:
        return fields[1]
    name = _name_phase_circuit(fields[1:-1])[0]
    warn(f"a digital channel has a comma inside a field, and is read as {name[:80]!r}")
    return name


def _sampling(lines: _Lines) -> tuple[float, tuple[tuple[float, int], ...], int, list[str]]:
    """The line frequency, the rates, the count of samples, and the start's date and time."""
    single: list[str] = []
    while not any((fields := lines.take("the sample rates"))[1:]) and len(single) < 2:
        single.append(fields[0])
    if not single:
        raise lines.error("expected the line frequency. Is the count of channels on line 2 right?")
    # The frequency's line may be blank.
    line_hz = lines.number(single[0], "the line frequency", 0.0) if len(single) == 2 else 0.0
    rate_count = lines.count(single[-1], "the count of sample rates", MAX_RATES)
    rates: list[tuple[float, int]] = []
    # A count of 0 is followed by one line with a rate of 0, or by none.
    while len(rates) < rate_count or (not rates and ":" not in "".join(fields)):
        if len(fields) < 2 or any(fields[2:]):
            raise lines.error("expected a sample rate and the number of its last sample")
        rate_hz = lines.number(fields[0], "the sample rate", 0.0)
        if rate_hz and not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
            raise lines.error(f"a sample rate of {rate_hz:g} Hz is impossible")
        rates.append((rate_hz, lines.count(fields[1], "the last sample's number", 10**10)))
        fields = lines.take("the start's date and time")
    if len(fields) < 2 and ":" not in fields[0]:
        raise lines.error("expected the start's date and time")
    timed = all(rate_hz for rate_hz, _ in rates)
    return line_hz, tuple(rates) if timed else (), rates[-1][1] if rates else 0, fields

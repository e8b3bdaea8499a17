"""A whole record, from its two files or from the combined file of 2013."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from protocols.comtrade.clipping import clipping_levels
from protocols.comtrade.config import CSV_FORMAT, AnalogChannel, Config, parse_config
from protocols.comtrade.rows import Floats, Stored, read_rows, with_missing
from protocols.comtrade.timing import timed_values
from protocols.errors import DecodeError
from protocols.text_encoding import decode_text, wide_encoding

MAX_FILE_BYTES = 256 << 20
_CLIPPING_RATE_HZ = 5000
_LARGEST_VALUE = 1e30
# The standard's "--- file type: CFG ---", with any count of dashes and with or without its colon.
_SECTION = re.compile(
    rb"--[ \t]{0,9}file[ _]?type[ \t:=]{0,19}(CFG|INF|HDR|DAT)([^\r\n]{0,60}?)-{0,80}"
    rb"[ \t,;]{0,9999}(?:\r\n|\n|\r)",
    re.IGNORECASE,
)


@dataclass(frozen=True, slots=True)
class Record:
    """Keeps the numbers as the file stores them, and scales only those that are asked for."""

    config: Config
    times_s: Floats
    """Rising times, counted from the first sample."""
    stored: list[Stored]
    """One column for each analog channel."""

    @property
    def values(self) -> Floats:
        """`primary` of every analog channel, shaped (channels, samples)."""
        rows = [self.primary(row) for row in range(len(self.stored))]
        return np.reshape(rows, (len(rows), len(self.times_s)))

    def primary(self, row: int, span: slice = slice(None)) -> Floats:
        """One channel's primary values, in the channel's own unit. A missing value is NaN."""
        return _to_primary(self.stored[row][span], self.config.analogs[row])

    def clipping_levels(self, row: int) -> list[float]:
        """The values of `stored[row]` that are clipped samples."""
        stored, config = self.stored[row], self.config
        if config.format == CSV_FORMAT:
            # An oscilloscope's samples are too close, and its counts too coarse, to show a slope.
            stored = stored[:: max(int(config.rates[0][0] // _CLIPPING_RATE_HZ), 1)]
        return clipping_levels(stored, config.analogs[row], config.format)


def read_record(
    cfg: bytes, dat: bytes, warn: Callable[[str], None], encoding: str | None = None
) -> Record:
    """Reads the contents of a .cfg and a .dat file. `encoding` is that of the names in `cfg`."""
    config = parse_config(cfg, encoding, warn)
    times_s, stored = timed_values(read_rows(dat, config, warn), config, warn)
    usable = [_usable(*column, warn) for column in zip(stored, config.analogs, strict=True)]
    return Record(config, times_s, usable)


def _to_primary(stored: Stored, channel: AnalogChannel) -> Floats:
    values = stored.astype(np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        values *= channel.multiplier
        values += channel.offset
        values *= channel.to_primary
    return values


def _usable(stored: Stored, channel: AnalogChannel, warn: Callable[[str], None]) -> Stored:
    """The column, with NaN for each number that the channel's scale makes meaningless."""
    if not channel.multiplier and np.fmin.reduce(stored) < np.fmax.reduce(stored):
        warn(f"channel {channel.name!r} has a signal and a multiplier of 0: its values are missing")
        return with_missing(stored, np.ones(len(stored), bool))
    if stored.dtype.kind == "f":
        extremes = np.array([np.fmin.reduce(stored), np.fmax.reduce(stored)])
    else:
        extremes = np.array([np.iinfo(stored.dtype).min, np.iinfo(stored.dtype).max])
    if (np.abs(_to_primary(extremes, channel)) <= _LARGEST_VALUE).all():
        return stored
    return with_missing(stored, ~(np.abs(_to_primary(stored, channel)) <= _LARGEST_VALUE))


def split_cff(cff: bytes) -> tuple[bytes, bytes]:
    """The configuration and the data of a .cff file."""
    if wide_encoding(cff):
        cff = decode_text(cff).encode()
    cfg = None
    section = _SECTION.search(cff)
    while section and section[1].upper() != b"DAT":
        following = _SECTION.search(cff, section.end())
        if following and section[1].upper() == b"CFG":
            cfg = cff[section.end() : following.start()].rstrip(b"-")
        section = following
    if cfg is None or section is None:
        raise DecodeError(
            "format", 'a .cff file needs a "--- file type: CFG ---" and then a DAT section'
        )
    # The declared size is used only for binary data: an editor may change the line ends of text.
    size = re.search(rb"[: ] *(\d+)", section[2])
    if size and int(size[1]) and b"ASCII" not in section[2].upper():
        return cfg, cff[section.end() : section.end() + int(size[1])]
    following = _SECTION.search(cff, section.end())
    if not following:
        return cfg, cff[section.end() :]
    return cfg, cff[section.end() : following.start()].rstrip(b"-")

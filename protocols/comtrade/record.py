"""A whole record, from its two files or from the combined file of 2013."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from protocols.comtrade.config import Config, parse_config
from protocols.comtrade.rows import Floats, read_rows
from protocols.comtrade.timing import timed_values
from protocols.errors import DecodeError
from protocols.text_encoding import decode_text, wide_encoding

MAX_FILE_BYTES = 256 << 20
_LARGEST_VALUE = 1e30
_SECTION = re.compile(
    rb"--- {0,9}file type {0,9}: {0,9}(CFG|INF|HDR|DAT)([^\r\n]{0,60}?)---"
    rb"[ \t,]{0,9999}(?:\r\n|\n|\r)",
    re.IGNORECASE,
)


@dataclass(frozen=True, slots=True)
class Record:
    config: Config
    times_s: Floats
    """From the first sample, rising."""
    values: Floats
    """Primary values in each channel's unit, shaped (analog channels, samples); NaN if missing."""


def read_record(
    cfg: bytes, dat: bytes, warn: Callable[[str], None], encoding: str | None = None
) -> Record:
    """Reads the contents of a .cfg and a .dat file. `encoding` is that of the names in `cfg`."""
    config = parse_config(cfg, encoding, warn)
    times_s, values = timed_values(read_rows(dat, config, warn), config, warn)
    with np.errstate(over="ignore", invalid="ignore"):
        for row, channel in zip(values, config.analogs, strict=True):
            row[:] = (row * channel.multiplier + channel.offset) * channel.to_primary
            row[np.abs(row) > _LARGEST_VALUE] = np.nan
    return Record(config, times_s, values)


def split_cff(cff: bytes) -> tuple[bytes, bytes]:
    """The configuration and the data of a .cff file."""
    if wide_encoding(cff):
        cff = decode_text(cff).encode()
    cfg = None
    section = _SECTION.search(cff)
    while section and section[1].upper() != b"DAT":
        following = _SECTION.search(cff, section.end())
        if following and section[1].upper() == b"CFG":
            cfg = cff[section.end() : following.start()]
        section = following
    if cfg is None or section is None:
        raise DecodeError(
            "format", 'a .cff file needs a "--- file type: CFG ---" and then a DAT section'
        )
    # The size of text changes with its line ends, so only that of binary data is believed.
    size = re.search(rb": *(\d+)", section[2])
    if size and int(size[1]) and b"ASCII" not in section[2].upper():
        return cfg, cff[section.end() : section.end() + int(size[1])]
    following = _SECTION.search(cff, section.end())
    return cfg, cff[section.end() : following.start() if following else None]

"""The data file: a row for each sample, in text or in binary."""

import io
import math
from array import array
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from protocols.comtrade.config import Config
from protocols.errors import DecodeError
from protocols.text_encoding import decode_text, wide_encoding

Floats = NDArray[np.float64]

MAX_VALUES = 1 << 25
"""Rows times columns, the sample number and the timestamp included."""

_BINARY_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_NO_TIMESTAMP = 0xFFFFFFFF
_MISSING_IN_TEXT = (99_999, 999_999)
_MISSING_FLOAT = 3.4e38
_MISSING_1991 = -1
_PADDING = b"\x1a\0 \t\r\n"


class Rows(NamedTuple):
    """What is missing is NaN."""

    numbers: Floats
    timestamps: Floats
    stored: Floats
    """Shaped (analog channels, rows)."""


def read_rows(data: bytes, config: Config, warn: Callable[[str], None]) -> Rows:
    rows = (_read_text if config.format == "ASCII" else _read_binary)(data, config, warn)
    if not len(rows.numbers):
        raise DecodeError("format", "the record's data holds no whole sample: copy it again")
    return rows


def _check_size(rows: int, config: Config) -> None:
    if rows * (2 + len(config.analogs)) > MAX_VALUES:
        raise DecodeError(
            "limit", f"the record is past the limit of {MAX_VALUES} values: export a part of it"
        )


def _read_binary(data: bytes, config: Config, warn: Callable[[str], None]) -> Rows:
    layout = np.dtype(
        [
            ("number", "<u4"),
            ("timestamp", "<u4"),
            ("analog", _BINARY_TYPES[config.format], (len(config.analogs),)),
            ("digital", "<u2", (math.ceil(len(config.digital_names) / 16),)),
        ]
    )
    count = len(data) // layout.itemsize
    _check_size(count, config)
    if data[count * layout.itemsize :].strip(_PADDING):
        warn("the record's data ends inside a sample, which is left out")
    while count > config.declared_samples and count * layout.itemsize > len(data) - 4096:
        if data[(count - 1) * layout.itemsize : count * layout.itemsize].strip(_PADDING):
            break
        count -= 1
    table = np.frombuffer(data, layout, count)
    with np.errstate(invalid="ignore"):  # A signalling NaN.
        stored = table["analog"].T.astype(np.float64, order="C")
    for values, channel in zip(stored, config.analogs, strict=True):
        lowest, highest = channel.stored_range
        if config.format == "FLOAT32":
            values[~(np.abs(values) < _MISSING_FLOAT)] = np.nan
        elif config.format == "BINARY" and lowest >= 0 and 1 << 15 < highest < 1 << 16:
            values %= 1 << 16  # Only unsigned numbers can fill such a range.
        else:
            if config.revision == "1991" and count > 1:
                values[_missing_in_1991(values)] = np.nan
            values[values == np.iinfo(table["analog"].dtype).min] = np.nan
    timestamps = np.where(table["timestamp"] == _NO_TIMESTAMP, np.nan, table["timestamp"])
    return Rows(table["number"].astype(np.float64), timestamps, stored)


def _missing_in_1991(values: Floats) -> NDArray[np.bool_]:
    """The 1991 marker, 0xFFFF, is also a true -1: it counts where the waveform jumps to it."""
    marked = values == _MISSING_1991
    steps = np.abs(np.diff(values))
    ordinary = np.where(marked[1:] | marked[:-1], 0, steps)
    nearby = sliding_window_view(np.pad(ordinary, 4), 9).max(axis=1)
    noise_counts = 16
    jumps = np.flatnonzero(steps > 2 * nearby + noise_counts)
    run = np.concatenate([[0], np.cumsum(marked[1:] != marked[:-1])])
    missing: NDArray[np.bool_] = marked & np.isin(run, [run[jumps], run[jumps + 1]])
    return missing


def _read_text(data: bytes, config: Config, warn: Callable[[str], None]) -> Rows:
    if wide_encoding(data):
        data = decode_text(data).encode()
    data = data.removeprefix("\ufeff".encode()).rstrip(b"\x1a\0")
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    _check_size(data.count(b"\n") // 2, config)
    columns = 2 + len(config.analogs)
    width = columns + len(config.digital_names)
    numbers = array("d")
    for line_number, line in enumerate(io.BytesIO(data), 1):
        if not line.strip(_PADDING + b","):
            continue
        fields = line.split(b",", width)
        rows = len(numbers) // columns + 1
        if not line.endswith(b"\n") and (len(fields) < width or rows < config.declared_samples):
            warn("the record's data ends inside a sample, which is left out")
            break
        if len(fields) < width or (len(fields) > width and fields[-1].strip(_PADDING + b",")):
            raise _bad_line(line_number, _wrong_width(line, width))
        try:
            for field in fields[:columns]:
                numbers.append(float(field) if field.strip() else math.nan)
        except ValueError:
            text = field.strip()[:40].decode(errors="replace")
            raise _bad_line(line_number, f"{text!r} is not a number") from None
        _check_size(rows, config)
    table = np.frombuffer(numbers).reshape(-1, columns).T.copy()
    table[np.isinf(table)] = np.nan
    for values, channel in zip(table[2:], config.analogs, strict=True):
        markers = [marker for marker in _MISSING_IN_TEXT if marker >= channel.stored_range[1]]
        values[np.isin(values, markers)] = np.nan
    return Rows(table[0], table[1], table[2:])


def _wrong_width(line: bytes, width: int) -> str:
    for separator, name in ((b";", "semicolons"), (b"\t", "tabs")):
        if line.count(separator) == width - 1:
            return f"it has {name} between its fields, where COMTRADE has commas"
    return f"it has {line.count(b',') + 1} fields and not {width}"


def _bad_line(number: int, cause: str) -> DecodeError:
    return DecodeError(
        "format",
        f"line {number} of the record's data: {cause}. "
        "Mend the line, or check that the data and the configuration belong together",
    )

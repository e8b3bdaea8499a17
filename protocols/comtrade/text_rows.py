"""The numbers of an ASCII data file.

The file is read a chunk at a time. numpy parses a chunk of regular lines. Any other chunk is
parsed line by line, which accepts more spellings and names the line that is at fault.
"""

import io
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from protocols.comtrade.config import Config
from protocols.errors import DecodeError
from protocols.text_encoding import decode_text, wide_encoding
from protocols.text_table import chunks, find_separator, with_points, with_semicolons

PADDING = b"\x1a\0 \t\r\n"
CUT_SHORT = "the record's data ends inside a sample, which is left out"
_HEAD_BYTES, _HEAD_LINES = 1 << 16, 16
_CHUNK_BYTES = 1 << 19


def read_columns(
    data: bytes, config: Config, check_rows: Callable[[int], None], warn: Callable[[str], None]
) -> list[NDArray[np.floating]]:
    """The sample numbers, the timestamps and each analog channel. An empty field is NaN.

    A column is float32 where that loses nothing, to halve the memory of a long record.
    `check_rows` raises if a count of rows is past the limit.
    """
    if wide_encoding(data):
        data = decode_text(data).encode()
    data = data.removeprefix("\ufeff".encode()).rstrip(b"\x1a\0")
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    data = _with_commas(data)
    line_ends = data.count(b"\n")
    check_rows(line_ends // 2)  # Every other line may be blank.
    columns: list[NDArray[np.floating]] = [
        np.empty(line_ends + 1, np.float32) for _ in range(2 + len(config.analogs))
    ]
    rows = lines = 0
    for chunk in _chunks(data):
        table = _parse_regular(chunk, config)
        if table is None:
            table = _parse_lines(chunk, config, lines, rows, warn)
        check_rows(rows + len(table))
        table[np.isinf(table)] = np.nan
        with np.errstate(over="ignore"):
            inexact = np.abs(table.astype(np.float32) - table) > 0
        for position, values in enumerate(table.T):
            if columns[position].dtype == np.float32 and inexact[:, position].any():
                wider = np.empty(line_ends + 1)
                wider[:rows] = columns[position][:rows]
                columns[position] = wider
            columns[position][rows : rows + len(table)] = values
        rows += len(table)
        lines += chunk.count(b"\n")
    return [column[:rows] for column in columns]


def _with_commas(data: bytes) -> bytes:
    """The data in COMTRADE's own spelling, if a spreadsheet has saved it in another."""
    head = data[:_HEAD_BYTES].decode("latin-1")
    separator = find_separator([line for line in head.split("\n") if line.strip()][:_HEAD_LINES])
    if separator == "," and '"' not in head:
        return data
    text = data.decode(errors="replace").replace("\r", "")
    pieces = [with_semicolons(chunk, separator) for chunk in chunks(text)]
    del text
    return b"".join(own.replace(";", ",").encode() for own in with_points(pieces, separator, 1))


def _chunks(data: bytes) -> Iterator[bytes]:
    """Splits at line ends."""
    start = 0
    while start < len(data):
        stop = data.find(b"\n", start + _CHUNK_BYTES) + 1 or len(data)
        yield data[start:stop]
        start = stop


def _parse_regular(chunk: bytes, config: Config) -> NDArray[np.float64] | None:
    """Shaped (rows, columns). None unless every line is whole and has exactly its fields."""
    columns = 2 + len(config.analogs)
    last_field = columns + len(config.digital_names) - 1
    commas = chunk.count(b",")
    if not commas or not chunk.endswith(b"\n"):
        return None
    if b",," in chunk:
        chunk = chunk.replace(b",,", b",nan,").replace(b",,", b",nan,")
    # Integers parse several times faster than floats.
    only_integers = not chunk.translate(None, b"0123456789-, \r\n")
    try:
        # Reading the last field proves that no line is short; the commas then prove none is long.
        table = np.loadtxt(
            chunk.decode("ascii").split("\n"),
            dtype=np.int64 if only_integers else np.float64,
            delimiter=",",
            comments=None,
            usecols=[*range(columns), last_field],
            ndmin=2,
        )
    except ValueError:
        return None
    return table[:, :columns].astype(np.float64) if commas == len(table) * last_field else None


def _parse_lines(
    chunk: bytes, config: Config, lines_before: int, rows_before: int, warn: Callable[[str], None]
) -> NDArray[np.float64]:
    columns = 2 + len(config.analogs)
    width = columns + len(config.digital_names)
    numbers: list[float] = []
    for line_number, line in enumerate(io.BytesIO(chunk), lines_before + 1):
        if not line.strip(PADDING + b","):
            continue
        fields = line.split(b",", width)
        row = rows_before + len(numbers) // columns + 1
        if not line.endswith(b"\n") and (len(fields) < width or row < config.declared_samples):
            warn(CUT_SHORT)
            break
        if len(fields) < width or (len(fields) > width and fields[-1].strip(PADDING + b",")):
            raise _bad_line(line_number, _wrong_width(line, width))
        try:
            for field in fields[:columns]:
                numbers.append(float(field) if field.strip() else math.nan)
        except ValueError:
            text = field.strip()[:40].decode(errors="replace")
            raise _bad_line(line_number, f"{text!r} is not a number") from None
    return np.array(numbers, np.float64).reshape(-1, columns)


def _wrong_width(line: bytes, width: int) -> str:
    for separator, name in ((b";", "semicolons"), (b"\t", "tabs")):
        if line.count(separator) == width - 1:
            return f"it has {name} between its fields, unlike the first lines"
    return f"it has {line.count(b',') + 1} fields and not {width}"


def _bad_line(number: int, cause: str) -> DecodeError:
    return DecodeError(
        "format",
        f"line {number} of the record's data: {cause}. "
        "Mend the line, or check that the data and the configuration belong together",
    )

"""COMTRADE records written field by field."""

import struct

from protocols.comtrade import read_record

START_S = 1_706_788_800
"""Noon on 1 February 2024, UTC."""
IA, VA = "IA,A,,A,0.5,1,0,-32767,32767,1,1,P", "VA,A,,kV,2,0,0,-32767,32767,1,1,P"
STORED = [(10 * n - 40, 3 - n) for n in range(8)]
_CODES = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}


def cfg(
    form="ASCII",
    *,
    identity="Station,Relay,1999",
    analogs=(IA, VA),
    line_hz="50",
    rates=("1", "1000,8"),
    start="01/02/2024,12:00:00.000000",
    tail=("1",),
):
    lines = [
        identity,
        f"{len(analogs) + 1},{len(analogs)}A,1D",
        *(f"{number},{analog}" for number, analog in enumerate(analogs, 1)),
        "1,Trip,,,0",
        *(line_hz, *rates, start, start, form, *tail),
    ]
    return "".join(f"{line}\r\n" for line in lines).encode()


def dat(form="ASCII", stored=STORED, *, numbers=None, stamps=None):
    numbers = numbers or range(1, len(stored) + 1)
    stamps = stamps or range(0, 1000 * len(stored), 1000)
    rows = [(n, t, *values, 0) for n, t, values in zip(numbers, stamps, stored, strict=True)]
    if form == "ASCII":
        return "".join(",".join(map(str, row)) + "\r\n" for row in rows).encode()
    return b"".join(struct.pack(f"<II{len(row) - 3}{_CODES[form]}H", *row) for row in rows)


def cff(form="ASCII", stored=STORED):
    data = dat(form, stored)
    size = "" if form == "ASCII" else f": {len(data)}"
    others = f"--- file type: INF ---\r\n--- file type: DAT {form}{size} ---\r\n"
    return b"--- file type: CFG ---\r\n" + cfg(form) + others.encode() + data


def read(config, data, encoding=None):
    """The record and its warnings."""
    warnings = []
    return read_record(config, data, warnings.append, encoding), warnings

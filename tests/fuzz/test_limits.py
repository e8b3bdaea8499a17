"""Files past a limit are refused, by a process whose memory and CPU time are capped."""

import gzip
import io
import struct
import subprocess
import sys
import zipfile

import pytest

from tests.protocols.capture import files as captures
from tests.protocols.comtrade.files import IA, cfg, dat
from tests.protocols.scl.files import TYPES, scl

READER = """
import resource, sys
from pathlib import Path
resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (10, 10))
from protocols.capture import read_capture
from protocols.errors import DecodeError
from protocols.scl import read_scl
from service.errors import UserError
from service.files.opening import is_record
from service.files.records import load_record
path, ignore = Path(sys.argv[1]), lambda warning: None
try:
    if is_record(path):
        load_record(path, warn=ignore)
    elif path.suffix == ".scd":
        read_scl(path.read_bytes(), ignore)
    else:
        sum(map(len, read_capture(path.open("rb"), ignore)))
except (DecodeError, UserError) as error:
    print(error)
"""
ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
NESTED_TYPES = "".join(
    f'<DAType id="T{n}">' + f'<BDA name="x" bType="Struct" type="T{n + 1}"/>' * 20 + "</DAType>"
    for n in range(10)
)
PCAP, PCAPNG = captures.pcap([]), captures.pcapng([])


def record(config, data=b""):
    return {"r.cfg": config, "r.dat": data or dat()}


def xml(text):
    return {"s.scd": text.encode()}


def archive(members, declared_bytes=0):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as opened:
        for number in range(members):
            opened.writestr(f"{number}.cff", "")
        opened.filelist[0].file_size = declared_bytes
    return {"r.zip": data.getvalue()}


# By the words of the refusal. A number stands for a file of that many zeros.
CASES = {
    "a frame declares": lambda: {"c": gzip.compress(PCAP + struct.pack("<4I", 1, 1, 2**31, 1))},
    "a block declares": lambda: {"c": PCAPNG + struct.pack("<3I", 6, 2**31, 0)},
    "limit of 268435456 bytes": lambda: record(cfg(), 1 << 32),
    "limit of 4194304 bytes": lambda: record(cfg() + b" " * (4 << 20)),
    "limit is 1024": lambda: record(cfg().replace(b"2A", b"2000000000A")),
    "limit is 16384": lambda: record(cfg().replace(b"1D", b"2000000000D")),
    "limit is 10000": lambda: record(cfg(rates=("2000000000", "1000,8"))),
    "record is past the limit of 33554432": lambda: record(cfg("BINARY"), 120 << 20),
    "channels at 4000 samples a second": lambda: record(
        cfg(rates=("3", "4000,4", "0.00001,5", "4000,8"))
    ),
    "would last": lambda: record(cfg(rates=("0", "0,8"), tail=("1e300",))),
    "filtered down": lambda: record(
        cfg(analogs=(IA, IA), rates=("2", "1e9,7", "1,8")), dat(stamps=[0] * 8)
    ),
    "unpacks to more than the limit": lambda: archive(1, 1 << 31),
    "limit of 10000 files": lambda: archive(10_001),
    "2000 columns": lambda: {"w.csv": (b"1.5," * 2000 + b"\n") * 2},
    "limit of 65536 characters": lambda: {"w.csv": b"1.5," * 20_000},
    "file is past the limit of 33554432": lambda: {"w.csv": b"1.5," * 999 + b"\n1" * 40_000},
    "DOCTYPE": lambda: xml(f'<!DOCTYPE SCL [<!ENTITY e0 "x">{ENTITIES}]><SCL>&e12;</SCL>'),
    "64 levels": lambda: xml("<SCL>" * 100_000),
    "1000000 elements": lambda: xml("<SCL>" + "<a/>" * 1_000_000),
    "in one tag": lambda: xml(f'<SCL a="{"x" * (8 << 20)}"/>'),
    "4096 streams": lambda: xml(scl(blocks=4097)),
    "1000000 attributes": lambda: xml(
        scl(
            attributes=[""],
            types=TYPES.replace('type="Value"', 'type="T0"') + NESTED_TYPES + '<DAType id="T10"/>',
        )
    ),
}


@pytest.mark.parametrize("words", CASES)
def test_the_refusal_names_the_limit(words, tmp_path):
    files = CASES[words]()
    for name, content in files.items():
        with (tmp_path / name).open("wb") as file:
            file.truncate(content) if isinstance(content, int) else file.write(content)
    command = [sys.executable, "-c", READER, tmp_path / next(iter(files))]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (result.returncode, result.stderr) == (0, "")
    assert words in result.stdout

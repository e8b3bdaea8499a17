"""Opens the user's files, and tells what kind each is."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from protocols.capture import read_capture
from protocols.errors import DecodeError
from protocols.frames import FrameBatch
from protocols.scl import MAX_SCL_BYTES, SclStream, looks_like_scl, read_scl
from service.engine.truth import MAX_TRUTH_BYTES, Truth, path_beside
from service.errors import UserError, Warn

STANDARD_INPUT = Path("-")
_RECORD_SUFFIXES = (".cfg", ".dat", ".cff")
_SCL_SUFFIXES = (".scd", ".icd", ".cid", ".iid", ".ssd", ".sed", ".scl")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Puts the file's name before what is wrong with it."""
    try:
        yield
    except DecodeError as error:
        raise UserError(
            f"{'standard input' if path == STANDARD_INPUT else path}: {error}"
        ) from None


def is_record(path: Path) -> bool:
    return path.suffix.lower() in _RECORD_SUFFIXES


def is_scl(path: Path) -> bool:
    if path.suffix.lower() in _SCL_SUFFIXES:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return looks_like_scl(file.read(4096))


def capture_batches(path: Path, warn: Warn) -> Iterator[FrameBatch]:
    if is_scl(path):
        raise UserError(f"{path} is an SCL file and holds no samples: give it with --scl")
    opened = nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else path.open("rb")
    with opened as file, naming(path):
        yield from read_capture(file, warn)


def load_scl(path: Path | None, warn: Warn) -> list[SclStream]:
    if path is None:
        return []
    with path.open("rb") as file, naming(path):
        return read_scl(file.read(MAX_SCL_BYTES + 1), warn)


def load_truth(capture: Path, warn: Warn) -> Truth | None:
    """The truth beside a capture. One that cannot be read costs only itself."""
    if not capture.is_file() or not (path := path_beside(capture)).is_file():
        return None
    try:
        with path.open("rb") as file:
            return Truth.parse(file.read(MAX_TRUTH_BYTES + 1))
    except (DecodeError, OSError) as error:
        warn(f"{path} is not used: {error}")
        return None

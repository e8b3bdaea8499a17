"""Finds and reads the files of a COMTRADE record."""

from pathlib import Path

from protocols.comtrade import MAX_FILE_BYTES, split_cff
from service.errors import UserError


def read_files(path: Path) -> tuple[bytes, bytes]:
    """The configuration and the data, given the .cfg, the .dat or the .cff."""
    if path.suffix.lower() == ".cff":
        return split_cff(_read(path))
    return _read(_partner(path, ".cfg")), _read(_partner(path, ".dat"))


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

"""What one cell of the rows holds: a number, a date and time, or nothing."""

import math
import re
from datetime import UTC, datetime

_MISSING = frozenset(
    ("", "-", "--", "na", "n/a", "#n/a", "#nv", "null", "none", "nan", "-nan", "inf", "-inf")
) | {"∞", "-∞", "infinity", "-infinity"}
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’ \xa0\u202f\u2009]{0,60}([eEdD][-+−]?\d{1,4})?")
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d([.,]\d+)?(Z|[-+][\d:]+)?")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_date(cell: str) -> bool:
    return _ISO_TIME.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether the cell looks like a date and time, or a number in any country's spelling."""
    return _NUMBER.fullmatch(cell) is not None or is_date(cell)


def value_of(cell: str) -> float:
    """Of a cell with a decimal point. A date becomes Unix time. Raises ValueError for text."""
    try:
        return float(cell)
    except ValueError:
        cell = cell.strip()
    if is_missing(cell):
        return math.nan
    if is_date(cell):
        moment = datetime.fromisoformat(cell)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    # Fortran writes its exponents with a D.
    return float(cell.upper().replace("D", "E"))

"""Dates and times as recorders write them."""

import re
from collections.abc import Callable
from datetime import date

from protocols.frames import NS_PER_S

_EPOCH = date(1970, 1, 1)
_LAST_YEAR = 2105
_S_PER_DAY = 86_400
_DATE = re.compile(r"(\d{1,4}) *[/.-] *(\d{1,2}) *[/.-] *(\d{1,4})", re.ASCII)
_TIME = re.compile(r"(\d{1,2}) *: *(\d{1,2}) *: *(\d{1,2})(?:\.(\d*))?", re.ASCII)
_UTC_OFFSET = re.compile(r"([+-]?)(\d{1,2})(?:[h:](\d\d)?)?t?", re.ASCII | re.IGNORECASE)


def parse_utc_offset_s(time_code: str) -> int | None:
    """How far the record's clock is ahead of UTC, from a code such as "-5h30"."""
    if time_code.lower() in ("", "x", "z", "utc"):
        return 0
    match = _UTC_OFFSET.fullmatch(time_code)
    if match is None or int(match[2]) > 14:
        return None
    return (-1 if match[1] == "-" else 1) * (int(match[2]) * 3600 + int(match[3] or 0) * 60)


def read_moments(
    start: list[str],
    trigger: list[str],
    month_first: bool,
    utc_offset_s: int,
    warn: Callable[[str], None],
) -> tuple[int, int | None]:
    """The Unix times, in nanoseconds, of the start and the trigger: each a date and a time."""
    start_ns, trigger_ns = _time_of_day_ns(start), _time_of_day_ns(trigger)
    if start_ns is None:
        warn(
            f"the start {','.join(start)[:60]!r} is not a date and a time such as "
            '"31/12/2024,23:59:59.000000": the record is placed at the start of 1970'
        )
        return 0, None
    day = _day(start[0], month_first)
    if day is None and (day := _day(start[0], not month_first)) is not None:
        month_first = not month_first
        warn(f"the date {start[0]} is read with the {'month' if month_first else 'day'} first")
    trigger_day = _day(trigger[0], month_first)
    if day is None or day * _S_PER_DAY + start_ns // NS_PER_S < utc_offset_s:
        warn(
            f"the date {start[0][:40]!r} is not one from 1970 to {_LAST_YEAR}: "
            "the record is placed on 1 January 1970, at its own time of day"
        )
        day, trigger_day, utc_offset_s = 0, 0 if trigger[0] == start[0] else None, 0
    start_ns += (day * _S_PER_DAY - utc_offset_s) * NS_PER_S
    if trigger_ns is None or trigger_day is None:
        return start_ns, None
    return start_ns, trigger_ns + (trigger_day * _S_PER_DAY - utc_offset_s) * NS_PER_S


def _day(text: str, month_first: bool) -> int | None:
    """Days since the epoch."""
    match = _DATE.fullmatch(text)
    if match is None:
        return None
    day, month, year = map(int, match.groups())
    if len(match[1]) == 4:
        year, day = day, year
    else:
        if month_first:
            day, month = month, day
        if len(match[3]) <= 2:
            year += 1900 if year >= 70 else 2000
    try:
        days = (date(year, month, day) - _EPOCH).days
    except ValueError:
        return None
    return days if _EPOCH.year <= year <= _LAST_YEAR else None


def _time_of_day_ns(fields: list[str]) -> int | None:
    # A third field is the fraction of a second, behind a decimal comma.
    match = _TIME.fullmatch(".".join(filter(None, fields[1:])))
    if match is None:
        return None
    hours, minutes, seconds = map(int, match.groups()[:3])
    if hours > 24 or minutes > 59 or seconds > 60:
        return None
    fraction_ns = int((match[4] or "")[:9].ljust(9, "0"))
    return (hours * 3600 + minutes * 60 + seconds) * NS_PER_S + fraction_ns

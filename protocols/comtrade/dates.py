"""Dates and times as recorders write them."""

import re
from collections.abc import Callable
from datetime import date

from protocols.frames import NS_PER_S

_EPOCH = date(1970, 1, 1)
_LAST_YEAR = 2105
_S_PER_DAY = 86_400
_LONGEST_LINE = 100
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_TIME_END = (
    r"(?:(?:[.,] *|:(?=(?:\d{3})+\b))(?P<fraction>\d*)(?![\d/.]))? *(?:(?P<half>[ap])\.?m\b\.?)?"
)
_ZONE = r" *(?:z\b|(?:utc|gmt)?(?P<zone>[+-]\d\d?(?::?\d\d)?)(?=[ ,]*$)|utc|gmt)?"
_TIMES = [
    re.compile(clock + _TIME_END + _ZONE + end, re.ASCII)
    for clock, end in (
        (r"(?<![\d:])(\d\d?) *: *(\d\d?)(?: *: *(\d\d?)|(?![.,]?\d))", r"(?![\d:])"),
        # Without colons, a time is told from a date by coming last.
        (r"(?<=[, t])(\d\d?)[.h-](\d\d)[.m-](\d\d)", "$"),
        (r"(?<=[, t])(\d\d)(\d\d)(\d\d)", "$"),
    )
]
_UTC_OFFSET = re.compile(r"([+-]?)(\d{1,2}?)[h:]?(\d\d)?t?", re.ASCII | re.IGNORECASE)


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
    """The Unix times, in nanoseconds, of the start and the trigger, from their lines' fields."""
    start_date, start_ns, own_offset_s = _split(start)
    trigger_date, trigger_ns, _ = _split(trigger)
    if own_offset_s is not None:
        utc_offset_s = own_offset_s
    if start_ns is None:
        warn(
            f"the start {','.join(start)[:60]!r} is not a date and a time such as "
            '"31/12/2024,23:59:59.000000": the record is placed at the start of 1970'
        )
        return 0, None
    day = _day(start_date, month_first)
    if day is None and (day := _day(start_date, not month_first)) is not None:
        month_first = not month_first
        warn(f"the date {start_date} is read with the {'month' if month_first else 'day'} first")
    trigger_day = _day(trigger_date, month_first)
    if day is None or day * _S_PER_DAY + start_ns // NS_PER_S < utc_offset_s:
        warn(
            f"the date {start_date[:40]!r} is not one from 1970 to {_LAST_YEAR}: "
            "the record is placed on 1 January 1970, at its own time of day"
        )
        day, trigger_day, utc_offset_s = 0, 0 if trigger_date == start_date else None, 0
    start_ns += (day * _S_PER_DAY - utc_offset_s) * NS_PER_S
    if trigger_ns is None or trigger_day is None:
        return start_ns, None
    return start_ns, trigger_ns + (trigger_day * _S_PER_DAY - utc_offset_s) * NS_PER_S


def _split(fields: list[str]) -> tuple[str, int | None, int | None]:
    """A line's date as text, its time of day in nanoseconds, and its own offset from UTC."""
    line = ",".join(filter(None, fields))[:_LONGEST_LINE].lower().replace('"', "")
    match = next(filter(None, (pattern.search(line) for pattern in _TIMES)), None)
    if match is None:
        return line, None, None
    date_text = (line[: match.start()].removesuffix("t") + " " + line[match.end() :]).strip(" ,")
    hours, minutes, seconds = (int(number or 0) for number in match.groups()[:3])
    if match["half"] and hours <= 12:
        hours = hours % 12 + (12 if match["half"] == "p" else 0)
    if hours > 24 or minutes > 59 or seconds > 60:
        return date_text, None, None
    fraction_ns = int((match["fraction"] or "")[:9].ljust(9, "0"))
    time_ns = (hours * 3600 + minutes * 60 + seconds) * NS_PER_S + fraction_ns
    return date_text, time_ns, parse_utc_offset_s(match["zone"]) if match["zone"] else None


def _day(text: str, month_first: bool) -> int | None:
    """Days since the epoch. A month's name or a leading year overrides `month_first`."""
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", _WEEKDAY.sub("", text))
    parts = re.findall(r"[0-9]+|[a-z]+", text)
    if len(parts) == 1 and len(digits := parts[0]) == 8:
        # No month is 19, 20 or 21, so these digits in the middle begin the year.
        cuts = (2, 4) if digits[4:6] in ("19", "20", "21") else (4, 6)
        parts = [digits[: cuts[0]], digits[cuts[0] : cuts[1]], digits[cuts[1] :]]
    if len(parts) != 3:
        return None
    for position, part in enumerate(parts[:2]):
        for number, name in enumerate(_MONTHS.split(), 1):
            if len(part) >= 3 and name.startswith(part):
                parts[position], month_first = str(number), position == 0
    if not all(part.isdigit() and len(part) <= 4 for part in parts):
        return None
    day, month, year = map(int, parts)
    if len(parts[0]) == 4:
        year, day = day, year
    else:
        if month_first:
            day, month = month, day
        if len(parts[2]) <= 2:
            year += 1900 if year >= 70 else 2000
    try:
        days = (date(year, month, day) - _EPOCH).days
    except ValueError:
        return None
    return days if _EPOCH.year <= year <= _LAST_YEAR else None

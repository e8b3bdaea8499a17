"""A column's name and unit, from a heading such as `Ia (kA)`, `t [ms]` or `time_s`."""

import re
from collections import defaultdict
from collections.abc import Sequence

from protocols.errors import DecodeError

_UNIT = re.compile(
    r"(k|kilo|m|milli|[uµμ]|micro|n|nano)?(s|secs?|seconds?|a|amps?|amp[eè]res?|v|volts?)"
    r"|[кмm]?[ав]|(м|мк)?с|hz|p\.?u\.?|deg|%",
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"(.*?)[ _]*[(\[{<]([^()\[\]{}<>]*)[)\]}>]")
_AFTER_NAME = re.compile(r"(?:(.*?)(?: in |[ _,/:-]+)|in )([^ _,/:-]+)")
_CHANNEL_NAME = re.compile(r"(?!VA$)3?[IUV][_ ]?(L?[abcABC123]|[nN0])|[Tt]ime|t")
_CURRENT_NAME = re.compile(r"3?I[_ ]?(L?[ABC123]|[N0])", re.IGNORECASE)
_BRACKETS_INSIDE = re.compile(r"(.+?) ?[(\[]([^()\[\]]{2,12})[)\]](.+)")
_VOLTAGE_NAME = re.compile(r"[UV]|volt.*", re.IGNORECASE)
_FULL_WIDTH_BRACKETS = str.maketrans("（）［］【】", "()[][]")
_LONGEST_HEADING = 256


def is_unit_row(cells: Sequence[str]) -> bool:
    """Whether the row gives units alone, as `s,kA,kV` or `(ms),(V)` does."""
    filled = [cell for cell in cells if _bare(cell)]
    if not filled or is_units_label(cells[0]):
        return any(cells)
    if any(_CHANNEL_NAME.fullmatch(cell) for cell in filled):
        return False
    # One letter, such as A, may as well be a name.
    units = [unit for unit in map(_bare, filled) if _is_unit(unit)]
    return 2 * len(units) > len(filled) or any(len(unit) > 1 or unit == "s" for unit in units)


def is_units_label(cell: str) -> bool:
    return re.fullmatch(r"(vertical ?)?units?:?", cell, re.IGNORECASE) is not None


def names_and_units(headings: Sequence[str], unit_row: Sequence[str]) -> list[tuple[str, str]]:
    """Each column's name and unit. Either may be empty."""
    headings = [" ".join(own[:_LONGEST_HEADING].split()).strip("'") for own in headings]
    pairs = [_split(heading) for heading in headings]
    endings = defaultdict(set)
    for name, unit in pairs:
        endings[name].add(unit)
    found = []
    for position, (heading, (name, unit)) in enumerate(zip(headings, pairs, strict=True)):
        # In I(A), I(B), I(C) the brackets tell the columns apart, and hold no unit.
        if len(endings[name]) > 1 and not all(map(_is_unit, endings[name] - {""})):
            name, unit = heading, ""
        below = _bare(unit_row[position]) if position < len(unit_row) else ""
        if below and unit and below != unit:
            if _is_unit(unit):
                raise DecodeError(
                    "format",
                    f"column {heading!r} also has the unit {below[:40]!r}: remove one of the two",
                )
            name = heading
        found.append((name, below or unit))
    return found


def _bare(unit: str) -> str:
    """A cell of a row of units, without its brackets. A dash stands for no unit."""
    return "" if is_units_label(unit) else unit.translate(_FULL_WIDTH_BRACKETS).strip("()[]{}<>- ")


def _is_unit(text: str) -> bool:
    return _UNIT.fullmatch(text) is not None


def _split(heading: str) -> tuple[str, str]:
    if match := _BRACKETED.fullmatch(heading.translate(_FULL_WIDTH_BRACKETS)):
        name, unit = match[1], match[2].strip().removeprefix("in ")
        is_phase = unit in ("A", "a") and _VOLTAGE_NAME.fullmatch(name)
        is_node = name.upper() in ("I", "U", "V") and not _is_unit(unit)  # As in SPICE's V(out).
        return (heading, "") if is_phase or is_node else (name, unit)
    if (match := _BRACKETS_INSIDE.fullmatch(heading)) and _is_unit(match[2]):
        return match[1] + match[3], match[2]
    if (match := _AFTER_NAME.fullmatch(heading)) and _is_unit(match[2]):
        name, unit = match[1] or "", match[2]
        # A last A, as in I_A or "Channel A", is a phase or an input unless the name is whole.
        may_be_phase = unit in ("A", "a") and not re.search(r"( in |/ ?)A$", heading)
        if not may_be_phase or _CURRENT_NAME.fullmatch(name):
            return name, unit
    return heading, ""

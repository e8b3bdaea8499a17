"""What a channel's unit says: its kind, and the factor to amperes or volts."""

import re

from protocols.comtrade import AnalogChannel
from service.model import Kind

_UNITS: dict[Kind, re.Pattern[str]] = {
    "current": re.compile(r"([kKкКmмuµμ]|kilo|milli|)(?i:a|amps?|amp[eè]res?|а|安培?)"),
    "voltage": re.compile(r"([kKкКmмuµμ]|kilo|milli|)(?i:v|volts?|в|伏特?)"),
}
_PREFIXES = {"": 1.0} | dict.fromkeys(("m", "м", "milli"), 1e-3) | dict.fromkeys("uµμ", 1e-6)
"""Any other prefix is kilo. M is none of them: in a file of capitals it may mean milli."""
_OTHER_UNIT = re.compile(
    r"p\.?u\.?|%|deg.*|°.?|rad|hz(/s)?|гц|[km]?(w|va|var|ohms?|Ω)|m?s|n?one|о\.?е\.?", re.I
)
# Blank, or "volts a count", which some recorders write for currents and voltages alike.
_NO_UNIT = re.compile(r"-?|[vв]/(к|квант|count|bit|lsb)", re.I)
_HIGHEST_RATING = {"current": 100e3, "voltage": 1500e3}
"""No instrument transformer is rated for more amperes or volts."""


def read_unit(analog: AnalogChannel) -> tuple[Kind, float]:
    """The kind is unknown, and the factor 1, unless the unit is one of current or voltage."""
    units = [_single_unit(text.strip()) for text in analog.unit.split("/", 2)]
    if len(units) == 1:
        return units[0]
    # A pair such as V/kV gives the unit of the secondary side and that of the primary side.
    (kind, secondary), (other_kind, primary) = min(units), max(units)
    if len(units) > 2 or kind != other_kind or kind == "unknown":
        return "unknown", 1.0
    if analog.side == "secondary" or primary == secondary:
        return kind, secondary
    if analog.side is None or analog.primary_rating * primary > _HIGHEST_RATING[kind]:
        # The record does not show which of the two units its values have.
        return "unknown", 1.0
    return kind, primary


def is_absent(unit: str) -> bool:
    return bool(_NO_UNIT.fullmatch(unit))


def is_other_quantity(unit: str) -> bool:
    """Whether the unit is a known one, of something that is neither a current nor a voltage."""
    return bool(_OTHER_UNIT.fullmatch(unit))


def _single_unit(text: str) -> tuple[Kind, float]:
    for kind, pattern in _UNITS.items():
        if match := pattern.fullmatch(text):
            return kind, _PREFIXES.get(match[1], 1e3)
    return "unknown", 1.0

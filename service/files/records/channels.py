"""The kind and phase of a record's channels, where unit, name or phase field say so plainly."""

import re
from collections.abc import Sequence

from protocols.comtrade import AnalogChannel
from protocols.names import made_unique
from service.errors import Warn
from service.model import Channel, Kind, Phase

_UNITS: dict[Kind, re.Pattern[str]] = {
    "current": re.compile(r"([kKкКm]|kilo|)(?i:a|amps?|amp[eè]res?|а|安培?)"),
    "voltage": re.compile(r"([kKкКm]|kilo|)(?i:v|volts?|в|伏特?)"),
}
_OTHER_UNIT = re.compile(
    r"p\.?u\.?|%|deg.*|°|rad|hz|[km]?(w|va|var|ohms?|a|v)|n?one|о\.?е\.?", re.I
)
_NO_WAVEFORM = re.compile(r"(?<![a-z])(mag|magnitude|rms|ang|angle)(?![a-z])", re.I)
_BARE_NAME = re.compile(r"3?[IUV][_ ]?(L?[ABC123]|[N0])", re.I)
# Such as Ia, U_L2, VAG, IBW or ULC; but not Vab.
_PHASE_IN_NAME = re.compile(
    r"(?<![A-Z])[IUV][_ ]?(L?[ABC]|L[123]|[NGE])(?:-?[NGE]|[STUWXYZ])?(?![A-Z])", re.I
)
_RESIDUAL = re.compile(r"3[IUV][0O](?![A-Z0-9])", re.I)
_PHASE_FIELD = re.compile(r"(L?[ABC]|L[123]|[NGE])-?[NGE]?", re.I)
_LINE_TO_LINE = re.compile(r"([ABCRST]|L?[123])-?([ABCRST]|L?[123])", re.I)
_CYRILLIC_LOOK_ALIKES = str.maketrans("АВСавс", "ABCabc")
_THREE_PHASES: tuple[Phase, ...] = ("A", "B", "C")
_PHASES: dict[str, Phase] = {
    **dict(zip("ABC123", _THREE_PHASES * 2, strict=True)),
    **dict.fromkeys("NGE", "N"),
}
_LONGEST_NAME = 128


def describe_channels(
    analogs: Sequence[AnalogChannel], warn: Warn
) -> tuple[tuple[Channel, ...], list[float]]:
    """The channels, and the factor that takes each from its own unit to amperes or volts."""
    names = made_unique(
        [analog.name[:_LONGEST_NAME] or f"ch{n}" for n, analog in enumerate(analogs, 1)]
    )
    spellings = [_plain(analog.name) for analog in analogs]
    all_spellings, all_fields = set(spellings), {_plain(analog.phase) for analog in analogs}
    channels, factors, by_name = [], [], []
    for analog, name, spelling in zip(analogs, names, spellings, strict=True):
        kind, factor = _read_unit(analog.unit)
        if _NO_WAVEFORM.search(spelling):
            kind = "unknown"
        elif (
            kind == "unknown"
            and _BARE_NAME.fullmatch(spelling)
            and not _OTHER_UNIT.fullmatch(analog.unit)
        ):
            kind = "current" if "I" in spelling else "voltage"
            by_name.append(name)
        phase = None
        if kind != "unknown":
            phase = _phase(spelling, _plain(analog.phase), all_spellings, all_fields)
        channels.append(Channel(name, kind, phase))
        factors.append(factor)
    if by_name:
        warn(
            f"the units of {', '.join(by_name[:8])} are not understood: "
            "their values are taken as amperes and volts, as they stand"
        )
    return tuple(channels), factors


def _plain(text: str) -> str:
    return text[:_LONGEST_NAME].translate(_CYRILLIC_LOOK_ALIKES).upper()


def _read_unit(unit: str) -> tuple[Kind, float]:
    for kind, pattern in _UNITS.items():
        if match := pattern.fullmatch(unit):
            return kind, {"": 1.0, "m": 1e-3}.get(match[1], 1e3)
    return "unknown", 1.0


def _phase(name: str, field: str, all_names: set[str], all_fields: set[str]) -> Phase | None:
    """The name goes before the phase field, which recorders often fill with anything."""
    if _LINE_TO_LINE.fullmatch(field):
        return None
    # These mean a phase only in a full set: alone, I2 is a sequence and VS a synchronising input.
    for letters in ("RYB", "RST"):
        if phase := _place_in_set(
            name, rf"(?<![A-Z])[IUV]?[_ ]?([{letters}])N?\b", letters, all_names
        ):
            return phase
    if _RESIDUAL.search(name):
        return "N"
    if name.endswith("E") and name[:-1] + "D" in all_names:
        return None  # The fifth input, and not the earth.
    if found := _PHASE_IN_NAME.findall(name):
        return _PHASES[found[-1][-1]]
    for letters in ("RYB", "RST"):
        if field in set(letters) <= all_fields:
            return _THREE_PHASES[letters.index(field)]
    if match := _PHASE_FIELD.fullmatch(field):
        return _PHASES[match[1][-1]]
    numbered = _place_in_set(name, r"(?<![A-Z])(?:[IUVL]|PHASE ?)([123])N?\b", "123", all_names)
    return numbered or _place_in_set(name, r"(?<![UV][ABC])([ABC])$", "ABC", all_names)


def _place_in_set(name: str, pattern: str, letters: str, all_names: set[str]) -> Phase | None:
    """The phase of the letter that `pattern` finds, if the other two letters make names too."""
    for match in re.finditer(pattern, name):
        before, after = name[: match.start(1)], name[match.end(1) :]
        if all(before + letter + after in all_names for letter in letters):
            return _THREE_PHASES[letters.index(match[1])]
    return None

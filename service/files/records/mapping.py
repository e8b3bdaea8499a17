"""Chooses which of a record's channels fill the eight places of a 9-2LE stream."""

import re
from collections.abc import Mapping

import numpy as np

from estimators.base import Floats
from service.errors import UserError
from service.model import Kind, Quality, SampleBlock

_PLACES: dict[Kind, tuple[str, ...]] = {
    "current": ("Ia", "Ib", "Ic", "In"),
    "voltage": ("Va", "Vb", "Vc", "Vn"),
}
_PHASES = "ABCN"
_ENOUGH_OF_HIGHEST_PEAK = {"current": 0.9, "voltage": 0.5}
_NOTHING = ("", "none")
_COMPUTED = re.compile(
    r"(?<![a-z])i?_?(dif+|diff?erential|bias|rest|restr[a-z]*|stab|op|total)(?![a-z])", re.I
)
"""Names of the currents that a differential relay computes."""


def map_to_9_2le(
    block: SampleBlock, choices: Mapping[str, str]
) -> tuple[Floats, dict[str, str | None]]:
    """Values shaped (8, samples), and the name of the channel behind each of Ia to Vn.

    A value is NaN, and so is sent as invalid, where it is unmapped, missing or clipped.

    `choices` gives places a channel's name, its number from 1, or "none". The other places get
    the first measured three-phase currents and voltages that come near their kind's highest peak.
    """
    rows: dict[str, int | None] = {}
    for kind, places in _PLACES.items():
        chosen = _default_set(block, kind)
        rows |= {place: chosen.get(phase) for place, phase in zip(places, _PHASES, strict=True)}
    for key, choice in choices.items():
        place = key.strip().capitalize()
        if place not in rows:
            raise UserError(f"a 9-2LE stream has no channel {key!r}: use {', '.join(rows)}")
        rows[place] = _find(block, place, choice.strip())
    if all(row is None for row in rows.values()):
        raise UserError(
            f"no channel is mapped to a current or a voltage: choose among {_listing(block)}"
        )
    values = np.full((len(rows), block.values.shape[1]), np.nan)
    for position, row in enumerate(rows.values()):
        if row is not None:
            values[position] = block.values[row] * block.channels[row].scale
            if block.flags is not None:
                values[position, block.flags[row] & Quality.CLIPPED.value != 0] = np.nan
    names = {
        place: None if row is None else block.channels[row].name for place, row in rows.items()
    }
    return values, names


def _default_set(block: SampleBlock, kind: Kind) -> dict[str, int]:
    """The row of each phase of the three-phase set to send when the user chooses none."""
    rows = [row for row, channel in enumerate(block.channels) if channel.kind == kind]
    sets: list[dict[str, int]] = []
    for row in rows:
        if phase := block.channels[row].phase:
            if not sets or (phase in sets[-1] and phase != "N"):
                sets.append({})
            sets[-1].setdefault(phase, row)
    sets = [found for found in sets if found.keys() - {"N"}]
    if not sets:
        # No phase is known. Names that differ only in their last character are taken in order.
        unphased = [row for row in rows if block.channels[row].phase is None]
        alike = len({block.channels[row].name[:-1] for row in unphased}) == 1
        in_order = alike and (len(unphased) < 3 or len(unphased) % 3 == 0)
        return dict(zip("ABC", unphased, strict=False)) if in_order else {}
    sets = [found for found in sets if found.keys() >= set("ABC")] or sets
    names = {block.channels[row].name.upper() for row in rows}
    sets = [
        found
        for found in sets
        if not _is_computed(block.channels[min(found.values())].name.upper(), names)
    ] or sets
    peaks = [np.abs(np.nan_to_num(block.values[list(found.values())])).max() for found in sets]
    enough = max(peaks) * _ENOUGH_OF_HIGHEST_PEAK[kind]
    return next(found for found, peak in zip(sets, peaks, strict=True) if peak >= enough)


def _is_computed(name: str, all_names: set[str]) -> bool:
    """Whether a relay computed the channel from others. It is often the largest in a fault.

    IAT is a total, and IAD a difference, only beside IA or the local IAL. Beside IAS, the letter
    names a transformer's winding.
    """
    stem = name[:-1].rstrip("_ ")
    has_source = not all_names.isdisjoint({stem, name[:-1] + "L"})
    return bool(_COMPUTED.search(name)) or (name.endswith(("T", "D")) and has_source)


def _find(block: SampleBlock, place: str, choice: str) -> int | None:
    names = [channel.name for channel in block.channels]
    numbers = [str(number) for number in range(1, len(names) + 1)]
    folded = [name.casefold() for name in names]
    if choice in names:
        row = names.index(choice)
    elif choice in numbers:
        row = numbers.index(choice)
    elif folded.count(choice.casefold()) == 1:
        row = folded.index(choice.casefold())
    elif choice.lower() in _NOTHING:
        return None
    else:
        raise UserError(f"the record has no channel {choice!r}: choose among {_listing(block)}")
    kind = block.channels[row].kind
    if kind != "unknown" and place not in _PLACES[kind]:
        raise UserError(f"{names[row]!r} is a {kind}, so it cannot be sent as {place}")
    return row


def _listing(block: SampleBlock) -> str:
    return ", ".join(f"{n} {channel.name!r}" for n, channel in enumerate(block.channels, 1))

"""Reports as the bytes of PMU blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from itertools import chain
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from protocols.c37118 import Pmu, encode_blocks, stat
from protocols.frames import Octets
from service.model import SMP_SYNCH_GLOBAL, Reports
from service.sinks.c37118.members import Member
from service.sinks.status import stat_words

_FIELDS = [field.name for field in fields(Reports)]

Entry = tuple[Reports, int, bool]
"""A report that waits for its station frame: its batch, its row, and if it is uncounted."""


def own_blocks(reports: Reports, rows: list[int], pmus: Sequence[Pmu]) -> Octets:
    """The blocks of some rows, for the streams' own frames."""
    if len(rows) < len(reports):
        reports = reports.select(np.array(rows))
    words = stat_words(reports)
    return encode_blocks(pmus, words, reports.phasors, reports.frequency_hz, reports.rocof_hz_s)


def station_body(
    absent_body: bytes, offsets: Mapping[Member, int], entries: Mapping[Member, Entry]
) -> tuple[bytes, bool]:
    """The body of a station frame, and whether a synchronised stream vouches for its time.

    Reports arrive a few at a time, and each numpy call has a fixed cost. So they are encoded only
    here, in one pass for all streams with the same number of phasors.
    """
    batches: dict[int, tuple[Reports, list[int], list[Member]]] = {}
    for member, (reports, row, _) in entries.items():
        batch = batches.get(id(reports))
        if batch is None:
            batch = batches[id(reports)] = (reports, [], [])
        batch[1].append(row)
        batch[2].append(member)
    groups: dict[int, tuple[list[Reports], list[Member]]] = {}
    for reports, rows, members in batches.values():
        parts, included = groups.setdefault(reports.phasors.shape[1], ([], []))
        whole = rows == list(range(len(reports)))
        parts.append(reports if whole else reports.select(np.array(rows)))
        included += members

    body = np.frombuffer(absent_body, np.uint8).copy()
    locked = False
    for parts, included in groups.values():
        reports = _joined(parts)
        synchronised = reports.smp_synch == SMP_SYNCH_GLOBAL
        locked = locked or bool(synchronised.any())
        words = stat_words(reports)
        words[~synchronised] |= stat.SORTED_BY_ARRIVAL
        pmus = [member.pmu for member in included]
        blocks = encode_blocks(
            pmus, words, reports.phasors, reports.frequency_hz, reports.rocof_hz_s
        )
        size = blocks.shape[1]
        starts = [offsets[member] for member in included]
        as_strided(body, (len(body) - size + 1, size), (1, 1))[starts] = blocks
    return body.tobytes(), locked


def _joined(parts: list[Reports]) -> Reports:
    if len(parts) == 1:
        return parts[0]
    # An optional array is kept only if every part has it.
    joined: dict[str, Any] = {}
    for name in _FIELDS:
        first = getattr(parts[0], name)
        if not isinstance(first, np.ndarray | list):
            continue
        values = [value for part in parts if (value := getattr(part, name)) is not None]
        if len(values) == len(parts):
            joined[name] = (
                list(chain(*values)) if isinstance(first, list) else np.concatenate(values)
            )
    return Reports(rate_hz=parts[0].rate_hz, **joined)

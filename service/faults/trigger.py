"""Detects a step up in a phase current, for many streams in one call."""

from collections.abc import Sequence

import numpy as np

from service.model import SEQUENCES, Reports, StreamInfo

STEP_RATIO = 1.5
LEAST_STEP_A = 10.0
NEW_LOAD_S = 1.0
"""A current that stays high for this long is taken as the new load."""
_FOLLOW_S = 1.0
_FORGET_S = 60.0
"""The time constant with which the remembered load follows a current that has fallen by half.

It is long so that reclosing onto the earlier load does not look like a fault.
"""


def fault_currents(info: StreamInfo) -> list[int]:
    """The indices of the phase currents, or of the neutral currents if there are no others."""
    currents = [
        place
        for place, channel in enumerate(info.channels)
        if channel.kind == "current" and channel.phase not in SEQUENCES
    ]
    return [place for place in currents if info.channels[place].phase != "N"] or currents


class Trigger:
    """Compares each current with its recent load. All its streams have equally many phasors."""

    def __init__(self, streams: Sequence[StreamInfo], earlier: "Trigger | None" = None) -> None:
        """An unchanged stream keeps the load that the `earlier` trigger remembered for it."""
        self._streams = list(streams)
        self._rows = {info.id: row for row, info in enumerate(streams)}
        shape = len(streams), len(streams[0].channels)
        self._watched = np.zeros(shape, bool)
        self._load_a = np.full(shape, np.nan)
        self._high_s = np.zeros(len(streams))
        self._period_s = np.array([1 / info.reporting_rate_hz for info in streams])
        for row, info in enumerate(streams):
            old = earlier._rows.get(info.id) if earlier else None
            if earlier and old is not None and earlier._streams[old] is info:
                self._watched[row], self._load_a[row] = (
                    earlier._watched[old],
                    earlier._load_a[old],
                )
                self._high_s[row] = earlier._high_s[old]
            else:
                self._watched[row, fault_currents(info)] = True

    def scan(self, all_reports: Sequence[Reports]) -> list[tuple[str, float]]:
        """The name of each stream whose current has just stepped up, and the step's Unix time."""
        rows = np.array([self._rows.get(s.id, -1) for r in all_reports for s in r.streams])
        known = rows >= 0
        rows = rows[known]
        numbers = np.concatenate([r.number for r in all_reports])[known]
        amperes = np.abs(np.concatenate([r.phasors for r in all_reports]))[known]
        amperes[~self._watched[rows]] = np.nan
        load_a = self._load_a
        # A channel's first valid report sets its load. numpy keeps the last of several writes to
        # one element, so the reports are written in reverse order.
        found, places = np.nonzero(np.isnan(load_a[rows]) & ~np.isnan(amperes))
        load_a[rows[found[::-1]], places[::-1]] = amperes[found[::-1], places[::-1]]
        high_rows = (amperes > STEP_RATIO * load_a[rows] + LEAST_STEP_A).any(axis=1)
        high, first = np.unique(rows[high_rows], return_index=True)
        times_s = numbers[high_rows][first] * self._period_s[high]
        new = self._high_s[high] == 0

        elapsed_s = np.bincount(rows, minlength=len(load_a)) * self._period_s
        is_high = np.zeros(len(load_a), bool)
        is_high[high] = True
        self._high_s = np.where(is_high | (elapsed_s == 0), self._high_s + elapsed_s, 0.0)
        latest_a = np.full_like(load_a, np.nan)
        latest_a[rows] = amperes
        share = elapsed_s[:, None] / np.where(latest_a < load_a / 2, _FORGET_S, _FOLLOW_S)
        share[is_high] = self._high_s[is_high, None] > NEW_LOAD_S
        followed_a = load_a + np.minimum(share, 1) * (latest_a - load_a)
        self._load_a = np.where(np.isnan(followed_a), load_a, followed_a)
        return [
            (self._streams[row].id, time_s)
            for row, time_s in zip(high[new].tolist(), times_s[new].tolist(), strict=True)
        ]

"""Holds a new stream's samples until they show its sample rate and nominal frequency.

It looks at fixed counts of samples, so the outcome does not depend on the batches.
"""

from dataclasses import dataclass, replace

import numpy as np

from protocols.sv.model import STANDARD_RATES_HZ
from service.config.values import MIN_SAMPLE_RATE_HZ
from service.engine.buffer.samples import SampleBatch, unpack_quality
from service.engine.timing.nominal import nominal_of, tones_hz, usual_nominal
from service.engine.timing.smp_cnt import (
    NEAR_WRAP,
    counts_up,
    extra_pause_s,
    near,
    pace_of,
    positions,
    top_counter,
    without_repeats,
)
from service.engine.timing.timebase import FREE_RUNNING_MODULUS, Timing
from service.model import Quality

TOO_FEW_SAMPLES = 64
"""A sender of fewer is more likely a damaged frame than a stream."""
MOST_SAMPLES = 33_000
"""Over two seconds at the highest standard rate."""
FROM_BLOCK = "stated"
"""The source of a rate that comes with each block of samples."""
_GLANCE_AT = 192
"""Just short of what the first report needs, at 80 samples a cycle."""
_LOOK_EVERY = 240
_MOST_DROPS = 8
_WITNESS_TOLERANCE = 0.005
_SIGNAL_S = 0.1
_NO_WRAP_S = 1.2


class TimingError(Exception):
    """The stream contradicts its settings."""


@dataclass(frozen=True, slots=True)
class RateHints:
    """All that is known before the first sample."""

    rate_hz: int | None = None
    rate_from: str = "config"
    nominal_hz: int | None = None
    samples_per_cycle: int | None = None
    """From SCL, which leaves the rate to the nominal frequency."""
    field_rates_hz: tuple[int, ...] = ()
    """What the frames' smpRate field may mean."""
    expected: Timing | None = None
    """What the stream had before; taken at once if the pace of arrival agrees."""
    trusts_hints: bool = True
    """Whether a rate that is given may be used before a wrap has borne it out."""


class Acquisition:
    def __init__(self, hints: RateHints) -> None:
        self._hints = hints
        self._parts: list[SampleBatch] = []
        self._looked = 0
        self._glanced = self._doubted = False
        self.samples = self.nbytes = 0

    def add(self, batch: SampleBatch) -> Timing | None:
        self._parts.append(batch.copy())
        self.samples += len(batch)
        self.nbytes += batch.nbytes
        if not self._glanced and self.samples >= _GLANCE_AT:
            self._glanced = True
            if timing := self._glance(without_repeats(self.held()[:_GLANCE_AT])):
                return timing
        while self._looked + _LOOK_EVERY <= self.samples:
            self._looked += _LOOK_EVERY
            if timing := self._look(without_repeats(self.held()[: self._looked])):
                return timing
        return None

    def held(self) -> SampleBatch:
        self._parts = [SampleBatch.join(self._parts)]
        return self._parts[0]

    def conclude(self) -> Timing:
        """No more samples will come."""
        batch = without_repeats(self.held())
        given = self._hints.trusts_hints and self._hints.rate_hz
        return (None if given else self._by_wrap(batch)) or self._without_wrap(batch)

    def _glance(self, batch: SampleBatch) -> Timing | None:
        """Takes a given rate, unless the pace is that of another: then a later look decides."""
        hints = self._hints
        if not (hints.trusts_hints and hints.rate_hz):
            return None
        paced = _rates_near(pace_of(batch), hints.rate_hz)
        if hints.rate_from != FROM_BLOCK and paced and hints.rate_hz not in paced:
            self._hints, self._doubted = replace(hints, trusts_hints=False), True
        elif hints.nominal_hz:
            return self._without_wrap(batch)
        return None

    def _look(self, batch: SampleBatch) -> Timing | None:
        hints, pace_hz = self._hints, pace_of(batch)
        seen = np.ptp(positions(batch.counter, None))
        if hints.trusts_hints and hints.rate_hz:
            return self._without_wrap(batch) if len(batch) >= _SIGNAL_S * hints.rate_hz else None
        if timing := self._by_wrap(batch):
            return timing if len(batch) >= _SIGNAL_S * timing.sample_rate_hz else None
        # A sender's bursts mislead a glance, but even out.
        given = hints.rate_hz if self._doubted else None
        if given and len(batch) >= _SIGNAL_S * given and _rates_near(pace_hz, given) == {given}:
            return self._without_wrap(batch)
        known = hints.expected
        if (
            hints.trusts_hints
            and known
            and near(pace_hz, known.sample_rate_hz)
            and seen >= _SIGNAL_S * known.sample_rate_hz
            and top_counter(batch) < known.modulus
        ):
            return self._timing(batch, known.sample_rate_hz, known.rate_from, known.modulus)
        in_real_time = any(near(pace_hz, rate_hz) for rate_hz in self._candidates())
        if (in_real_time and seen > _NO_WRAP_S * pace_hz) or len(batch) >= MOST_SAMPLES:
            return self._without_wrap(batch)
        return None

    def _by_wrap(self, batch: SampleBatch) -> Timing | None:
        hints, counter = self._hints, batch.counter
        drops = (counter[1:] < NEAR_WRAP) & (counter[:-1] - counter[1:] > NEAR_WRAP)
        tops = (counter[:-1][drops] + 1).tolist()
        pace_hz = pace_of(batch) if tops else np.inf
        for top in list(dict.fromkeys(tops))[:_MOST_DROPS]:
            candidates = [*self._candidates(), *STANDARD_RATES_HZ]
            first, last = np.flatnonzero(drops)[np.equal(tops, top)][[0, -1]]
            # If the last frames of a second were lost, a pause lies where they would have been.
            pause_s = extra_pause_s(batch, first)
            lossy = [r for r in candidates if near(pace_hz, r) and 0 < r - top < 2 * pause_s * r]
            rate_hz = next(iter(lossy or [r for r in candidates if 0 <= r - top < NEAR_WRAP]), None)
            if rate_hz is not None:
                given = hints.rate_hz
                if given and given != rate_hz:
                    raise TimingError(
                        f"its counter wraps at {rate_hz}, but the {hints.rate_from} says {given} "
                        "samples a second: correct it"
                    )
                source = hints.rate_from if given else "wrap"
                return self._timing(batch, rate_hz, source, rate_hz)
            # A restart looks like a wrap, so one at an unusual count needs a second witness.
            again = last - first > NEAR_WRAP and counts_up(counter[first:last])
            if again or near(pace_hz, top, _WITNESS_TOLERANCE):
                if (
                    not hints.rate_hz
                    and top >= MIN_SAMPLE_RATE_HZ
                    and self._signal(batch, top, top)
                ):
                    return self._timing(batch, top, "wrap", top)
                if again:
                    return self._without_wrap(batch, top)
        return None

    def _without_wrap(self, batch: SampleBatch, modulus: int | None = None) -> Timing:
        hints, pace_hz = self._hints, pace_of(batch)
        if hints.rate_hz:
            return self._timing(batch, hints.rate_hz, hints.rate_from, modulus)
        candidates = self._candidates()
        # A rate that the signal contradicts comes last.
        rate_hz = min(
            candidates,
            key=lambda rate_hz: (
                not self._signal(batch, rate_hz, modulus),
                rate_hz not in hints.field_rates_hz,
                not near(pace_hz, rate_hz),
                top_counter(batch) >= rate_hz,
                abs(pace_hz - rate_hz) if pace_hz < 1.5 * max(candidates) else rate_hz,
            ),
        )
        source = "pace" if near(pace_hz, rate_hz) else "guess"
        if hints.field_rates_hz == (rate_hz,) or (
            rate_hz in hints.field_rates_hz and source == "pace"
        ):
            source = "smpRate"
        return self._timing(batch, rate_hz, source, modulus)

    def _candidates(self) -> list[int]:
        hints = self._hints
        if hints.rate_hz:
            return [hints.rate_hz]
        if hints.samples_per_cycle:
            return [hints.samples_per_cycle * 50, hints.samples_per_cycle * 60]
        return [*hints.field_rates_hz, *STANDARD_RATES_HZ]

    def _signal(self, batch: SampleBatch, rate_hz: int, modulus: int | None) -> int | None:
        """The nominal frequency that the first live stretch has at this rate, if it fits."""
        nominal_hz = signal_nominal(batch, rate_hz, modulus)
        fits = nominal_hz and rate_hz % nominal_hz == 0
        return nominal_hz if fits and self._hints.nominal_hz in (None, nominal_hz) else None

    def _timing(self, batch: SampleBatch, rate_hz: int, source: str, modulus: int | None) -> Timing:
        if modulus is None:
            modulus = rate_hz if top_counter(batch) < rate_hz else FREE_RUNNING_MODULUS
        if nominal_hz := self._hints.nominal_hz:
            return Timing(rate_hz, nominal_hz, modulus, source)
        if nominal_hz := signal_nominal(batch, rate_hz, modulus):
            return Timing(rate_hz, nominal_hz, modulus, source, "signal")
        return Timing(rate_hz, usual_nominal(rate_hz), modulus, source, "guess")


def _rates_near(pace_hz: float, given_hz: int) -> set[int]:
    return {rate_hz for rate_hz in (given_hz, *STANDARD_RATES_HZ) if near(pace_hz, rate_hz)}


def signal_nominal(batch: SampleBatch, rate_hz: int, modulus: int | None) -> int | None:
    piece = max(round(_SIGNAL_S * rate_hz), 8)
    for start in range(0, min(len(batch), 16 * piece), piece):
        part = batch[start : start + piece]
        quality = unpack_quality(np.bitwise_or.reduce(part.quality), part.values.shape[1])
        values = part.values[:, quality & (Quality.INVALID | Quality.MISSING).value == 0].astype(
            float
        )
        places = positions(part.counter, modulus)
        inside = np.abs(places - np.median(places)) < 2 * piece
        if not inside.any():
            continue
        places = places[inside] - places[inside].min()
        even = np.full((values.shape[1], places.max() + 1), np.nan)
        even[:, places] = values[inside].T
        tones = tones_hz(even, 1 / rate_hz)
        if nominal_hz := nominal_of(tones, 5, None) or nominal_of(tones, 10, None):
            return nominal_hz
    return None

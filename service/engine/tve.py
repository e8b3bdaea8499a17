"""Live TVE: spot checks of each stream's estimators against the truth or a longer estimator."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from estimators.base import Floats, Phasors
from estimators.evaluation.reference import Reference
from protocols.frames import NS_PER_S
from service.engine.engine import Engine
from service.engine.phasors.group import StreamGroup
from service.engine.streams.stream import Stream
from service.engine.truth import Truth

TRUTH = "truth"
MAX_TRUTHS = 4096
STANDS_S = 3.0
_CHECK_EVERY_NS = NS_PER_S // 5
_NEAR_ZERO = 0.01
"""A channel below this share of the largest of its kind has no meaningful TVE."""

_reference = lru_cache(maxsize=64)(Reference)


@dataclass(frozen=True, slots=True)
class Reading:
    channel: str
    estimator: str
    reference: str
    ratio: float
    time_s: float

    def as_json(self) -> dict[str, object]:
        return {
            "channel": self.channel,
            "estimator": self.estimator,
            "reference": self.reference,
            "ratio": self.ratio,
            "time": self.time_s,
        }


class TveMonitor:
    """A reading is kept for STANDS_S of its stream's time, so a silent stream keeps its last."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._truths: dict[str, Truth] = {}
        self._readings: dict[Stream, dict[tuple[str, str], Reading]] = {}
        self._waiting: list[str] = []
        self._round_ns = 0

    def set_truth(self, truth: Truth) -> None:
        """The oldest truth makes room for a new one."""
        self._truths.pop(truth.stream, None)
        self._truths[truth.stream] = truth
        if len(self._truths) > MAX_TRUTHS:
            del self._truths[next(iter(self._truths))]

    def forget_truth(self, stream_id: str) -> None:
        self._truths.pop(stream_id, None)

    def readings(self, stream: Stream) -> list[Reading]:
        return list(self._readings.get(stream, {}).values())

    def step(self, now_ns: int) -> None:
        """Checks one stream, so that the cost does not grow with their number."""
        if not self._waiting and abs(now_ns - self._round_ns) >= _CHECK_EVERY_NS:
            self._round_ns = now_ns
            self._waiting = [s.id for s in self._engine.streams.values() if s.state == "live"]
            kept = self._engine.streams.values()
            self._readings = {s: self._readings[s] for s in kept if s in self._readings}
        if self._waiting and (stream := self._engine.streams.get(self._waiting.pop())):
            self.check(stream)

    def check(self, stream: Stream) -> None:
        group, slot, info = stream.group, stream.slot, stream.info
        if not (group and info) or group.cursors.withheld[slot, 0]:
            return
        pipeline = group.pipeline
        reference = _reference(pipeline.sampling, pipeline.longest_samples)
        half = max(reference.window_samples, pipeline.window_samples) // 2
        centre = int(group.cursors.settled[slot] - half) // group.step * group.step
        if centre - half < group.cursors.first[slot]:
            return
        centres = np.array([centre])
        results = group.estimate(np.array([slot]), centres // group.step)
        measured = len(group.estimation.kinds)
        time_s = centre / group.rate_hz

        def window(length: int) -> Floats:
            return group.read(slot, centre - length // 2, centre - length // 2 + length)

        truth = self._truths.get(stream.id)
        names = [channel.name for channel in info.channels[:measured]]
        if truth and truth.covers(time_s):
            source = TRUTH
            right = truth.phasors_at(time_s, names, pipeline.longest_samples / group.rate_hz)
        else:
            source, length = reference.name, reference.window_samples
            right = reference.estimate(window(length), results.frequency_hz)
            right = right * pipeline.turn(centres, length)

        found = [(info.estimators, results.phasors[0, :measured])]
        for spec, method in pipeline.compared.items():
            samples = window(method.window_samples)
            phasors = method.estimate(np.nan_to_num(samples), results.frequency_hz).phasor
            phasors = phasors * pipeline.turn(centres, method.window_samples)
            found.append(((spec,) * measured, np.where(np.isnan(samples).any(1), np.nan, phasors)))

        earlier = self._readings.get(stream, {}).items()
        readings = {key: old for key, old in earlier if abs(time_s - old.time_s) < STANDS_S}
        self._readings[stream] = readings
        right = _without_near_zero(right, group)
        for specs, phasors in found:
            ratios = (np.abs(phasors - right) / np.abs(right)).tolist()
            for name, spec, ratio in zip(names, specs, ratios, strict=False):
                if math.isfinite(ratio) and spec not in pipeline.harmonics:
                    readings[name, spec] = Reading(name, spec, source, ratio, time_s)


def _without_near_zero(phasors: Phasors, group: StreamGroup) -> Phasors:
    kinds = np.array(group.estimation.kinds)
    sizes = np.nan_to_num(np.abs(phasors))
    largest = ((kinds[:, None] == kinds) * sizes).max(axis=1)
    return np.where(sizes > _NEAR_ZERO * largest, phasors, np.nan)

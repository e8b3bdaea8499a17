"""From scaled windows to numbers: phasors, their symmetrical components, frequency and ROCOF."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import estimators
from estimators.base import Estimator, Flags, Floats, Phasors, Sampling
from estimators.frequency import Candidates, FrequencyMeter
from protocols.frames import Ints
from service.engine.buffer.encoding import Storage
from service.engine.buffer.ring import Windows
from service.engine.buffer.samples import unpack_quality
from service.engine.phasors.off_nominal import OffNominalDetector
from service.engine.phasors.symmetrical import COMPONENTS, Triple
from service.engine.timing.nominal import FAR_HZ
from service.model import Kind, Quality

_UNUSABLE = np.uint8(Quality.UNUSABLE)
_PLAUSIBLE_ROCOF_HZ_S = 10.0

design = lru_cache(maxsize=64)(estimators.create)


@dataclass(frozen=True, slots=True)
class EstimationSpec:
    """How a stream is estimated. Streams with equal specs share a group, and a pipeline."""

    sampling: Sampling
    kinds: tuple[Kind, ...]
    estimators: tuple[str, ...]
    sets: tuple[Triple, ...]
    compared: tuple[str, ...] = ()
    """Further estimators, whose TVE is measured but whose phasors are not published."""
    storage: Storage = field(default_factory=Storage)


class Results(NamedTuple):
    """As in `Reports`, but not yet judged: a phasor from unusable samples still has a number."""

    phasors: Phasors
    quality: NDArray[np.uint8]
    frequency_hz: Floats
    rocof_hz_s: Floats
    offset: Floats | None
    time_constant_s: Floats | None
    off_nominal: Flags
    """The signal is far from the nominal frequency."""


class Pipeline:
    """Every window is centred on the report's sample, inside one of `window_samples`."""

    def __init__(self, estimation: EstimationSpec) -> None:
        self.sampling = sampling = estimation.sampling
        self._channels = len(estimation.kinds)
        self._stages: list[tuple[Estimator, slice | Ints]] = []
        for spec in dict.fromkeys(estimation.estimators):
            places = np.flatnonzero([own == spec for own in estimation.estimators])
            everywhere = len(places) == self._channels
            self._stages.append((design(spec, sampling), slice(None) if everywhere else places))
        methods = [method for method, _ in self._stages]
        self.performance_class = min(method.performance_class for method in methods)
        self._meter = FrequencyMeter(sampling, self.performance_class)
        of_harmonics = any(method.harmonic != 1 for method in methods)
        self._off_nominal = OffNominalDetector(sampling, allows_harmonics=of_harmonics)
        lengths = [method.window_samples for method in methods]
        self.shortest_samples = min(lengths)
        self.window_samples = max(*lengths, self._meter.window_samples)
        self.compared = {spec: design(spec, sampling) for spec in estimation.compared}
        self.longest_samples = max(
            method.window_samples for method in (*methods, *self.compared.values())
        )
        self.harmonics = {
            spec
            for spec in (*estimation.estimators, *estimation.compared)
            if design(spec, sampling).harmonic != 1
        }
        """The estimators that do not give the fundamental."""
        self._finds_offset = any(method.finds_offset for method in methods)

        self._is_voltage = np.array([kind == "voltage" for kind in estimation.kinds])
        self._sets = np.array(estimation.sets, np.int64).reshape(-1, 3)
        self._positive = np.zeros((len(self._sets), self._channels), np.complex128)
        np.put_along_axis(self._positive, self._sets, COMPONENTS[:1], axis=1)
        cycle = np.arange(sampling.samples_per_cycle)
        self._to_synchrophasor = np.exp(-1j * sampling.radians_per_sample * cycle) / np.sqrt(2)

    def run(self, windows: Windows, centres: Ints, floor_rms: Floats) -> Results:
        """`centres` are the reports' indices. A channel at or below `floor_rms` is dead."""
        values, quality = self._cut(windows, self._meter.window_samples)
        usable = quality & _UNUSABLE == 0
        candidates = Candidates(usable, self._is_voltage, floor_rms)
        frequency_hz, rocof_hz_s = self._meter.measure(values, self._positive, candidates)
        off_nominal = self._find_off_nominal(windows, frequency_hz, rocof_hz_s)

        shape = (len(centres), self._channels + self._sets.size)
        phasors, quality = np.empty(shape, np.complex128), np.empty(shape, np.uint8)
        offset, time_constant_s = np.full((2, *shape), np.nan)
        measured = slice(self._channels)
        for method, places in self._stages:
            values, own_quality = self._cut(windows, method.window_samples)
            found = method.estimate(values[:, places], frequency_hz[:, None])
            turn = self.turn(centres, method.window_samples, method.harmonic)
            phasors[:, measured][:, places] = found.phasor * turn[:, None]
            quality[:, measured][:, places] = own_quality[:, places]
            if found.offset is not None and found.time_constant_s is not None:
                offset[:, measured][:, places] = self._at_centre(
                    found.offset, found.time_constant_s, method.window_samples
                )
                time_constant_s[:, measured][:, places] = found.time_constant_s
        frequency_hz[off_nominal] = rocof_hz_s[off_nominal] = np.nan

        components = slice(self._channels, None)
        with np.errstate(invalid="ignore"):
            phasors[:, components] = (phasors[:, self._sets] @ COMPONENTS.T).reshape(shape[0], -1)
        quality[:, components] = np.bitwise_or.reduce(quality[:, self._sets], axis=2).repeat(
            3, axis=1
        )
        if not self._finds_offset:
            return Results(phasors, quality, frequency_hz, rocof_hz_s, None, None, off_nominal)
        return Results(
            phasors, quality, frequency_hz, rocof_hz_s, offset, time_constant_s, off_nominal
        )

    def turn(self, centres: Ints, window_samples: int, harmonic: int = 1) -> Phasors:
        """Takes a peak phasor at a window's first sample to an RMS one against the second."""
        starts = centres - window_samples // 2
        turn: Phasors = self._to_synchrophasor[starts * harmonic % len(self._to_synchrophasor)]
        return turn

    def _middle(self, length: int) -> slice:
        start = self.window_samples // 2 - length // 2
        return slice(start, start + length)

    def _cut(self, windows: Windows, length: int) -> tuple[Floats, NDArray[np.uint8]]:
        own = self._middle(length)
        quality = np.bitwise_or.reduce(windows.quality[..., own], axis=-1)
        return windows.values[..., own], unpack_quality(quality, self._channels)

    def _find_off_nominal(
        self, windows: Windows, frequency_hz: Floats, rocof_hz_s: Floats
    ) -> Flags:
        """Looks closely only at the rows whose frequency is unknown or implausible."""
        deviation_hz = np.abs(frequency_hz - self.sampling.nominal_hz)
        steady = np.abs(rocof_hz_s) <= _PLAUSIBLE_ROCOF_HZ_S
        doubtful: Flags = ~((deviation_hz < FAR_HZ) & steady)
        if not doubtful.any():
            return doubtful
        far = (deviation_hz >= FAR_HZ) & steady
        # The reports across an outage come all at once, with nothing in them to look at.
        always = unpack_quality(np.bitwise_and.reduce(windows.quality, axis=-1), self._channels)
        doubtful &= ~far & (always & _UNUSABLE == 0).any(axis=1)
        if doubtful.any():
            own = self._middle(self._off_nominal.window_samples)
            quality = unpack_quality(
                windows.quality[doubtful, :, own].swapaxes(1, 2), self._channels
            )
            usable = quality.swapaxes(1, 2) & _UNUSABLE == 0
            doubtful[doubtful] = self._off_nominal(windows.values[doubtful, :, own], usable)
        found: Flags = doubtful | far
        return found

    def _at_centre(self, offset: Floats, time_constant_s: Floats, window_samples: int) -> Floats:
        half_s = window_samples // 2 / self.sampling.sample_rate_hz
        decays = time_constant_s > 0
        with np.errstate(over="ignore"):
            return offset * np.exp(-half_s / np.where(decays, time_constant_s, np.inf))

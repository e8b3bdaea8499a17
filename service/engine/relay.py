"""One stream's distance element, and its events."""

import cmath

import estimators
from estimators.base import Floats, Sampling
from estimators.distance import LOOPS, Decision, DistanceElement
from service.config.line import LineSettings
from service.model import Event

IMPEDANCE_EVENTS_PER_S = 5


class Relay:
    """Gives `pickup`, `trip`, `dropout` and `impedance` events, all advisory.

    An event's time is that of the last sample behind it. Raises EstimatorError if the settings'
    estimator cannot serve `sampling`.
    """

    def __init__(self, stream_id: str, settings: LineSettings, sampling: Sampling) -> None:
        self._stream_id = stream_id
        self._length_km = settings.length_km
        self._sample_rate_hz = sampling.sample_rate_hz
        self._element = DistanceElement(
            settings.zone(), estimators.create(settings.estimator, sampling)
        )

    def feed(self, first_index: int, samples: Floats) -> list[Event]:
        """Takes Ia, Ib, Ic, Va, Vb and Vc, shaped (6, n), in primary units; NaN where unusable.

        `first_index` is the first sample's Unix time times the sample rate. A jump starts afresh.
        """
        period = self._sample_rate_hz // IMPEDANCE_EVENTS_PER_S
        events = []
        while samples.shape[1]:
            count = min(-first_index % period + 1, samples.shape[1])
            decisions = self._element.feed(first_index, samples[:, :count])
            events += [self._decision_event(decision) for decision in decisions]
            first_index, samples = first_index + count, samples[:, count:]
            if (first_index - 1) % period == 0:
                events.append(self._impedance_event(first_index - 1))
        return events

    def _decision_event(self, decision: Decision) -> Event:
        km = None if self._length_km is None else decision.distance * self._length_km
        details = {
            "loop": decision.loop,
            **_ohms(decision.impedance_ohm),
            "distance": decision.distance,
            "distance_km": km,
            "settled": decision.settled,
        }
        return self._event(decision.type, decision.index, details)

    def _impedance_event(self, index: int) -> Event:
        loops = {
            loop: _ohms(ohms) if cmath.isfinite(ohms) else None
            for loop, ohms in zip(LOOPS, self._element.impedances().tolist(), strict=True)
        }
        return self._event("impedance", index, {"loops": loops})

    def _event(self, kind: str, index: int, details: dict[str, object]) -> Event:
        time_s = index / self._sample_rate_hz
        return Event(self._stream_id, kind, time_s, {**details, "advisory": True})


def _ohms(impedance: complex) -> dict[str, object]:
    return {"r_ohm": impedance.real, "x_ohm": impedance.imag}

"""What is said of one fault. A value that the samples do not show is None, and a note says why."""

from dataclasses import dataclass, field, replace

import numpy as np

from estimators.base import Phasors
from service.config.line import LineSettings
from service.faults import classification
from service.faults.circuits import Circuit
from service.faults.classification import Direction
from service.faults.evidence import DEAD_SHARE, LIVE_SHARE
from service.faults.intervals import Interval
from service.faults.location import locate
from service.faults.measurement import Window, during_fault
from service.model import SampleBlock

_STEADY_ERROR, _MOST_ERROR = 0.1, 0.35
"""Shares of the fault current: for a window to show a stage of the fault, and to be used at all."""
_CLEAN_ERROR = 0.06
"""A current that is fitted this closely did not saturate its CT."""
_MOST_UNCERTAINTY = 0.25
_IDLE_SHARE = 0.002
"""Less than this share of the fault current is no current."""
_END_MARGIN = 0.05
_MOST_SECONDARY_V = 150.0
_SWAPPED = np.array([0, 2, 1, 3, 5, 4])
_SWAPPED_TYPES = {"bg": "cg", "cg": "bg", "ab": "ca", "ca": "ab", "abg": "cag", "cag": "abg"}


@dataclass(frozen=True, slots=True)
class Finding:
    """A rise of current that has been judged a fault."""

    circuit: Circuit
    interval: Interval
    period: float
    """The measured cycle, in samples."""
    before: Phasors | None
    load_a: float
    """As in `Rise`, as is `rated_v`."""
    rated_v: float
    peak_rms_a: float


@dataclass(frozen=True, slots=True)
class Fault:
    stream: str
    channels: tuple[str, ...]
    """The currents, then the voltages, that were analysed."""
    samples: range
    """The fault's places in the block, as far as the block shows it."""
    time_s: float | None
    """The Unix time of its start."""
    duration_s: float | None
    type: str | None = None
    """Of its first steady stage, as are the current and the distance."""
    evolved_to: str | None = None
    current_a: float | None = None
    """The largest phase's RMS fundamental, corrected for saturation."""
    saturated: bool | None = None
    direction: Direction | None = None
    distance: float | None = None
    """A fraction of the line, as is `distance_uncertainty`."""
    distance_uncertainty: float | None = None
    distance_km: float | None = None
    switch_on: bool | None = None
    """Whether the fault began as a dead phase was switched on."""
    reclosure: bool = False
    """Whether that switching followed an earlier fault in the same samples."""
    notes: tuple[str, ...] = ()
    before: Phasors | None = field(default=None, compare=False, repr=False)
    """An RMS phasor for each of `channels`, with its angle at the fault's start."""
    measured: Window | None = field(default=None, compare=False, repr=False)
    """The window behind the current."""

    def as_json(self) -> dict[str, object]:
        return {
            "stream": self.stream,
            "time": _rounded(self.time_s, 6),
            "duration_s": _rounded(self.duration_s, 4),
            "type": self.type,
            "current_a": None if self.current_a is None else float(f"{self.current_a:.5g}"),
            "saturated": self.saturated,
            "distance": _rounded(self.distance, 4),
            "distance_km": _rounded(self.distance_km, 3),
            "distance_uncertainty": _rounded(self.distance_uncertainty, 4),
            "direction": self.direction,
            "evolved_to": self.evolved_to,
            "switch_on": self.switch_on,
            "reclosure": self.reclosure,
            "channels": list(self.channels),
            "notes": list(self.notes),
        }

    def noting(self, note: str) -> "Fault":
        return replace(self, notes=(*self.notes, note))


def describe(
    finding: Finding, block: SampleBlock, line: LineSettings | None, *, alone: bool
) -> Fault:
    """`alone` says that the block has no other circuit, so its voltages are surely this one's."""
    circuit, rate_hz = finding.circuit, block.sample_rate_hz
    start, stop, start_seen, stop_seen = finding.interval
    fault = Fault(
        block.stream,
        circuit.names,
        range(start, stop),
        (block.first_index + start) / rate_hz if start_seen else None,
        (stop - start) / rate_hz if start_seen and stop_seen else None,
        before=finding.before,
    )
    if not start_seen:
        fault = fault.noting("no usable samples show its start")
    if not stop_seen:
        fault = fault.noting("no usable samples show its end")
    windows = during_fault(circuit, finding.interval, finding.period)
    errors = np.array([_error_share(window, circuit.phases) for window in windows])
    verdicts = {window.saturated for window in windows} - {None}
    if verdicts or (errors < _CLEAN_ERROR).any():
        fault = replace(fault, saturated=any(verdicts))
    if not (errors < _MOST_ERROR).any():
        return fault.noting("it is too short, too distorted or too incomplete to measure")

    steady = [
        w for w, e in zip(windows, errors, strict=True) if e <= max(_STEADY_ERROR, min(errors))
    ]
    # The formulas are for the phase order A, B, C. For A, C, B, two phases change places.
    order = np.arange(len(circuit.names))
    swapped = circuit.phases == 3 and _turns_backwards(finding.before, steady[0].phasors)
    order = _SWAPPED[order] if swapped else order
    before = _in_service(finding, steady[0])
    before = None if before is None else before[order]
    types = [
        classification.fault_type(window.phasors[order], before) if circuit.phases == 3 else None
        for window in steady
    ]
    stage = steady[: next((n for n, own in enumerate(types) if own != types[0]), len(types))]
    stage = _best(stage, circuit.phases)
    sizes = [float(np.nanmax(np.abs(window.phasors[: circuit.phases]))) for window in stage]
    middle = int(np.argsort(sizes)[len(sizes) // 2])
    later = [own for own in types if own and types[0] and not set(own) <= set(types[0])]
    names = _SWAPPED_TYPES if swapped else {}
    fault = replace(
        fault,
        type=types[0] and names.get(types[0], types[0]),
        evolved_to=names.get(later[-1], later[-1]) if later else None,
        current_a=sizes[middle],
        measured=stage[middle],
        switch_on=_was_switched_on(finding, stage[middle]),
    )
    if circuit.phases < 3 or np.isnan(stage[middle].phasors[:3]).any():
        return fault.noting("its type and distance need three phase currents")
    if (alone or (line and circuit.is_first)) and not _had_lost_voltage(finding):
        # A balanced fault can leave no voltage, and then only the one before it tells.
        earlier = _if_live(finding) if types[0] == "abc" else None
        way = classification.direction(
            stage[middle].phasors[order], before if earlier is None else earlier[order]
        )
        fault = replace(fault, direction=way)
    if not types[0]:
        return fault.noting("its currents fit no one type of fault")
    if line is None:
        return fault
    if obstacle := _obstacle(fault, finding, line):
        return fault.noting(f"no distance: {obstacle}")
    assert block.nominal_hz
    hertz = rate_hz / finding.period, block.nominal_hz
    places = [
        locate(line, types[0], w.phasors[order], w.errors[order], before, *hertz) for w in stage
    ]
    if not (found := [place for place in places if place]):
        return fault.noting("no distance: its phasors fit no place on the line")
    distance, uncertainty = np.median(found, axis=0).tolist()
    return _placed(fault, distance, uncertainty, line)


def _obstacle(fault: Fault, finding: Finding, line: LineSettings) -> str | None:
    """Why the fault cannot be located, if it cannot."""
    assert fault.measured and fault.current_a is not None
    if len(fault.channels) < 6 or np.isnan(fault.measured.phasors).any():
        return "it needs three phase voltages"
    if _had_lost_voltage(finding):
        return "a voltage was missing before the fault, although its phase carried load"
    if not finding.circuit.is_first:
        return "the line settings describe the first three currents and voltages, not these"
    if fault.direction == "reverse":
        return "the fault is behind the CTs, or their polarity is reversed"
    if finding.rated_v < _MOST_SECONDARY_V and finding.before is not None and not fault.switch_on:
        return "the voltages look like secondary values, and line settings are in primary ohms"
    if fault.current_a < line.min_current_a:
        return "the current is below min_current_a, so it may be a secondary value"
    if fault.direction is None:
        return "its direction is not clear"
    return None


def _placed(fault: Fault, distance: float, uncertainty: float, line: LineSettings) -> Fault:
    if distance - uncertainty > 1 + _END_MARGIN or distance > 1 + 2 * _END_MARGIN:
        return fault.noting("no distance: it is beyond the line, if the settings are primary ohms")
    if uncertainty > _MOST_UNCERTAINTY or distance < -_END_MARGIN - uncertainty:
        return fault.noting("no distance: its resistance or distortion is too great")
    distance = min(max(distance, 0.0), 1.0)
    distance_km = None if line.length_km is None else distance * line.length_km
    return replace(
        fault, distance=distance, distance_uncertainty=uncertainty, distance_km=distance_km
    )


def _error_share(window: Window, phases: int) -> float:
    """The worst current's error, over the largest current."""
    largest = np.fmax.reduce(np.abs(window.phasors[:phases]))
    return float(np.nanmax(window.errors[:phases]) / largest) if largest > 0 else np.inf


def _best(stage: list[Window], phases: int) -> list[Window]:
    """The first few windows that are nearly as good as any. Later, the far end may have opened."""
    errors = [_error_share(window, phases) for window in stage]
    limit = 1.5 * min(errors) + 0.005
    return [window for window, error in zip(stage, errors, strict=True) if error <= limit][:5]


def _turns_backwards(before: Phasors | None, during: Phasors) -> bool:
    """Whether the phase order is A, C, B: by the voltages, or by the load current."""
    candidates = [during[3:]] if before is None else [before[3:], during[3:], before[:3]]
    for phasors in candidates:
        if len(phasors):
            positive, negative, _ = np.abs(classification.symmetrical(phasors))
            if max(positive, negative) > 2 * min(positive, negative):
                return bool(negative > positive)
    return False


def _if_live(finding: Finding) -> Phasors | None:
    """The phasors from before the fault, unless a current is unknown or a voltage was low."""
    before, phases = finding.before, finding.circuit.phases
    if before is None or np.isnan(before[:phases]).any():
        return None
    return None if (np.abs(before[phases:]) < LIVE_SHARE * finding.rated_v).any() else before


def _in_service(finding: Finding, window: Window) -> Phasors | None:
    """The phasors from before the fault, unless a pole was open or the line was dead."""
    before, phases = _if_live(finding), finding.circuit.phases
    if before is None:
        return None
    load = np.abs(before[:phases])
    fault_a = np.nanmax(np.abs(window.phasors[:phases]))
    has_open_pole = load.min() < 0.2 * load.max() and load.max() > DEAD_SHARE * fault_a
    # If a breaker closed, load began with the fault, and the change of current holds both.
    may_have_closed = load.max() < _IDLE_SHARE * fault_a
    return None if has_open_pole or may_have_closed else before


def _had_lost_voltage(finding: Finding) -> bool:
    if finding.before is None or len(finding.before) < 6:
        return False
    amperes, volts = np.abs(finding.before).reshape(2, 3)
    loaded = amperes > max(0.5 * amperes.max(), _IDLE_SHARE * finding.peak_rms_a)
    return bool((loaded & (volts < LIVE_SHARE * finding.rated_v)).any())


def _was_switched_on(finding: Finding, window: Window) -> bool | None:
    """Whether the phase with the most current was dead. None if it may only have been unloaded."""
    before, phases = finding.before, finding.circuit.phases
    if before is None:
        return None
    worst = int(np.nanargmax(np.abs(window.phasors[:phases])))
    if abs(before[worst]) > _IDLE_SHARE * abs(window.phasors[worst]):
        return False
    was_dead = (np.abs(before[phases:]) < LIVE_SHARE * finding.rated_v).any()
    had_load = finding.load_a > 10 * abs(before[worst]) + _IDLE_SHARE * abs(window.phasors[worst])
    return True if was_dead or had_load else None


def _rounded(value: float | None, places: int) -> float | None:
    return None if value is None else round(value, places)

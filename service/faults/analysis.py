"""The faults in a stretch of samples: start, duration, type, current, saturation and distance.

The same function serves the live recorder and `svpmu faults`. For each circuit (`circuits`), it:

1. finds every rise of current (`intervals`) and measures its phasors (`measurement`);
2. keeps the rises that are faults (`evidence`);
3. describes each (`description`): type and direction (`classification`), and distance (`location`).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from service.config.line import LineSettings
from service.faults import measurement
from service.faults.circuits import Circuit, find_circuits
from service.faults.description import Fault, Finding, describe
from service.faults.evidence import DEAD_SHARE, Rise, is_fault
from service.faults.intervals import Interval, Levels
from service.model import SampleBlock

__all__ = ["FEWEST_SAMPLES_PER_CYCLE", "MAX_FAULTS", "Fault", "analyse", "why_not_analysable"]

FEWEST_SAMPLES_PER_CYCLE = 8
MAX_FAULTS = 1000
"""In one circuit of one block. Later faults are left out."""
_FEWEST_CYCLES = 2
_LEAST_FUNDAMENTAL = 0.4
_LONGEST_DEAD_TIME_S = 60.0


def analyse(block: SampleBlock, line: LineSettings | None) -> list[Fault]:
    """The block's faults in order of time. Its values, times each channel's scale, are primary.

    `line` describes the first three currents and voltages. A fault that several circuits feed is
    given once: as the line saw it, or else as the circuit with the most current did.
    """
    circuits = [c for c in find_circuits(block) if c.cycle >= FEWEST_SAMPLES_PER_CYCLE]
    findings = [
        finding
        for circuit in circuits
        for finding in _findings(circuit, line if circuit.is_first else None)
    ]
    findings.sort(key=lambda f: (not (line and f.circuit.is_first), -f.peak_rms_a))
    kept: list[Finding] = []
    for finding in findings:
        if not any(_overlap(finding.interval, other.interval) for other in kept):
            kept.append(finding)

    faults: list[Fault] = []
    last_stops: dict[tuple[str, ...], int] = {}
    for finding in sorted(kept, key=lambda f: f.interval.start):
        fault = describe(finding, block, line, alone=len(circuits) == 1)
        last_stop = last_stops.get(fault.channels, -np.inf)
        dead_time_s = (finding.interval.start - last_stop) / block.sample_rate_hz
        reclosure = bool(fault.switch_on) and dead_time_s < _LONGEST_DEAD_TIME_S
        faults.append(replace(fault, reclosure=reclosure))
        last_stops[fault.channels] = finding.interval.stop
    return faults


def _overlap(one: Interval, other: Interval) -> bool:
    return one.start < other.stop and other.start < one.stop


def _findings(circuit: Circuit, line: LineSettings | None) -> Iterator[Finding]:
    levels = Levels(circuit)
    if levels.first_known is None:
        return
    cycle = round(circuit.cycle)
    rated_v, load_a, last_stop, earliest = levels.rated_voltage(), 0.0, 0, 0

    def judged(interval: Interval, period: float, load_a: float) -> Finding | None:
        earlier = measurement.before_fault(circuit, interval.start, last_stop, period)
        before = earlier.phasors if earlier and interval.start_seen else None
        finding = Finding(circuit, interval, period, before, load_a, rated_v, levels.peak(interval))
        return finding if _shows_fault(finding, levels, line) else None

    opening = levels.opening_interval()
    rise = levels.next_rise(0)
    if rise is None or rise > opening.start + 3 * cycle // 2:
        # Only what comes before the first rise can show that the samples begin in a fault.
        calm = opening.stop if rise is None else min(opening.stop, rise - cycle // 2)
        early = opening._replace(stop=calm, stop_seen=opening.stop_seen and calm == opening.stop)
        period = measurement.measure_period(circuit, min(calm, opening.start + 6 * cycle))
        if finding := judged(early, period, levels.after(opening.stop)):
            yield replace(finding, interval=opening)
            last_stop, earliest = opening.stop, opening.stop + cycle

    found = 0
    while found < MAX_FAULTS and (rise := levels.next_rise(earliest)) is not None:
        period = measurement.measure_period(circuit, rise - cycle)
        interval = levels.interval(rise, period)
        # A circuit that is switched on again is compared with the load that it carried before.
        before_a = float(levels.before(rise).max())
        is_idle = before_a < DEAD_SHARE * levels.peak(interval) and before_a < load_a
        load_a = load_a if is_idle else before_a
        if finding := judged(interval, period, load_a):
            yield finding
            found += 1
            last_stop, earliest = interval.stop, max(interval.stop, rise) + cycle
        else:
            earliest = rise + 5 * cycle // 2


def _shows_fault(finding: Finding, levels: Levels, line: LineSettings | None) -> bool:
    circuit, interval, period = finding.circuit, finding.interval, finding.period
    before, load_a, phases = finding.before, finding.load_a, circuit.phases
    if interval.start_seen and not levels.is_abrupt(interval.start, period):
        return False
    window = measurement.first_window(circuit, interval, period)
    was_load = before is not None and np.nanmax(np.abs(before[:phases])) > 0.7 * load_a > 0
    if window is None or np.isnan(window.phasors[:phases]).all():
        return bool(was_load) and levels.is_brief_fault(interval, load_a)
    cycles = (interval.stop - interval.start) / period if interval.stop_seen else None
    rise = Rise(window, phases, before, load_a, finding.rated_v, cycles)
    # Noise has little fundamental. Nor has a deeply saturated CT, so other signs come first.
    is_faint = np.abs(rise.currents).max() < _LEAST_FUNDAMENTAL * levels.peak(window[:2])
    if (is_faint and not (was_load or rise.has_dipped)) or not is_fault(rise, line):
        return False
    if not rise.looks_like_inrush:
        return True
    windows = measurement.during_fault(circuit, interval, period)
    return any(window.saturated for window in windows) or not all(
        replace(rise, window=window).looks_like_inrush for window in windows[:6]
    )


def why_not_analysable(block: SampleBlock) -> str | None:
    """Why an empty list of faults would say nothing about this block. None if it would."""
    if not any(channel.kind == "current" for channel in block.channels):
        return "no channel is known to be a current; config or an SCL file can give kind and scale"
    circuits = find_circuits(block)
    if all(np.isnan(circuit.currents).all() for circuit in circuits):
        return "no current has usable samples of a confirmed rate, layout and scale"
    if circuits[0].cycle < FEWEST_SAMPLES_PER_CYCLE:
        return f"it has fewer than {FEWEST_SAMPLES_PER_CYCLE} samples a cycle"
    if block.values.shape[1] < _FEWEST_CYCLES * circuits[0].cycle:
        return f"it is shorter than {_FEWEST_CYCLES} cycles"
    return None

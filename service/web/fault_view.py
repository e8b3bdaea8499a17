"""A recorded fault as the dashboard draws it. Times are in milliseconds from its inception."""

import json
from typing import Any, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from estimators.base import EstimatorError, Floats
from protocols.frames import Ints
from service.config.line import LineSettings
from service.engine.distance.monitor import DistanceMonitor
from service.engine.phasors.pipeline import design
from service.faults.recorder import ESTIMATORS, Record
from service.system.time_slices import TimeSlices
from service.web.series import series

BAND = 0.05
"""An estimate has settled once it stays within this share of the steady fault current."""
_ONSET_SHARE = 0.02
_POINTS_PER_CYCLE = 20
_SAMPLES_PER_CYCLE_SHOWN = 80
_WINDOWS_AT_ONCE = 32
_STEADY_CYCLES = 4
_STEADY_SPREAD = 0.25
_DISTANCE_CHANNELS = 6


async def study(record: Record, slices: TimeSlices) -> str:
    """The fault's analysis as strict JSON. Computed on first use, and cached in the record."""
    if record.study is None:
        found = await _study(record, slices)
        async with slices.turn():
            record.study = json.dumps(found, allow_nan=False)
    return record.study


async def _study(record: Record, slices: TimeSlices) -> dict[str, object]:
    cycle, rate_hz = record.sampling.samples_per_cycle, record.sampling.sample_rate_hz
    async with slices.turn():
        place, onset = _inception(record.samples[: record.currents], cycle)
        current = record.samples[place]
        onset_s = (record.first_index + onset) / rate_hz
        stride = max(1, cycle // _SAMPLES_PER_CYCLE_SHOWN)
        ends = np.arange(0, len(current), max(1, cycle // _POINTS_PER_CYCLE))
        times_ms = (ends - onset) * 1000 / rate_hz
        found: dict[str, object] = {
            "stream": record.info.id,
            "number": record.number,
            "time": onset_s,
            "simulated": record.info.simulated,
            "nominal_hz": record.sampling.nominal_hz,
            "channel": record.names[place],
            "peak_a": float(np.nanmax(np.abs(current))),
            "start_ms": -onset * 1000 / rate_hz,
            "step_ms": stride * 1000 / rate_hz,
            "current_a": series(current[::stride]),
            "mean_a": series(_cycle_means(current, cycle)[ends]),
            "time_ms": series(times_ms),
            "events": [event.as_json() for event in record.events],
        }
    traces = {name: await _magnitudes(record, name, current, ends, slices) for name in ESTIMATORS}
    async with slices.turn():
        cycle_ms = 1000 / record.sampling.nominal_hz
        steady_a, until_ms = _steady(times_ms, traces["dft"], cycle_ms)
        during = (times_ms >= 0) & (times_ms <= until_ms)
        found |= {"steady_a": steady_a, "until_ms": until_ms, "band": BAND}
        found["estimators"] = {
            name: {"magnitude_a": series(trace)}
            | _settling(times_ms[during], trace[during], steady_a, cycle_ms)
            for name, trace in traces.items()
        }
    found["impedance"] = record.line and await _impedance(record, record.line, onset_s, slices)
    return found


def _inception(currents: Floats, cycle: int) -> tuple[int, int]:
    """The row whose current changed most between cycles, and the sample where the change began."""
    changes = np.nan_to_num(np.abs(currents[:, cycle:] - currents[:, :-cycle]), nan=-1.0)
    place = int((changes.max(axis=1) + np.isfinite(currents).any(axis=1)).argmax())
    change = changes[place]
    # Noise and an off-nominal frequency change a healthy current too, so the threshold allows for
    # the change seen in the first cycle.
    threshold = max(_ONSET_SHARE * change.max(), min(2 * change[:cycle].max(), change.max() / 4))
    onset = int((change >= threshold).argmax())
    # A fully offset current starts with zero slope, so step back to where the rise began.
    while onset and threshold / 50 < change[onset - 1] < change[onset]:
        onset -= 1
    return place, cycle + max(onset - 1, 0)


def _cycle_means(current: Floats, cycle: int) -> Floats:
    """The DC offset at each sample: the mean of the cycle centred on it."""
    means = np.full(len(current), np.nan)
    inner = np.convolve(current, np.full(cycle, 1 / cycle), "valid")
    means[cycle // 2 : cycle // 2 + len(inner)] = inner
    return means


async def _magnitudes(
    record: Record, name: str, current: Floats, ends: Ints, slices: TimeSlices
) -> Floats:
    """RMS amperes from the window that ends at each of `ends`, as a relay would see them."""
    magnitudes = np.full(len(ends), np.nan)
    try:
        method = design(name, record.sampling)
    except EstimatorError:
        return magnitudes
    windows = sliding_window_view(current, method.window_samples)
    starts = ends + 1 - method.window_samples
    whole = np.flatnonzero(starts >= 0)
    for first in range(0, len(whole), _WINDOWS_AT_ONCE):
        async with slices.turn():
            rows = whole[first : first + _WINDOWS_AT_ONCE]
            rows = rows[np.isfinite(windows[starts[rows]]).all(axis=1)]
            if len(rows):
                phasors = method.estimate(windows[starts[rows]]).phasor
                magnitudes[rows] = np.abs(phasors) / np.sqrt(2)
    return magnitudes


def _steady(times_ms: Floats, dft_a: Floats, cycle_ms: float) -> tuple[float | None, float]:
    """The steady fault current in amperes (None if too brief), and until when it lasted, in ms.

    The current is the mean of the DFT over the fault's last cycle. The DFT's error circles the true
    phasor once a cycle, so the mean is nearly free of it. Using the DFT also keeps `robust` from
    being judged against itself.
    """
    after = np.flatnonzero(times_ms >= cycle_ms)
    if not len(after):
        return None, 0.0
    ended = ~(dft_a[after] >= np.fmax.accumulate(dft_a[after]) / 2)
    until_ms = float(times_ms[after[ended.argmax()]] - cycle_ms if ended.any() else times_ms[-1])
    last_a = dft_a[(times_ms > until_ms - cycle_ms) & (times_ms <= until_ms)]
    if until_ms < _STEADY_CYCLES * cycle_ms or not np.ptp(last_a) < _STEADY_SPREAD * last_a.mean():
        return None, until_ms
    return float(last_a.mean()), until_ms


def _settling(
    times_ms: Floats, trace_a: Floats, steady_a: float | None, cycle_ms: float
) -> dict[str, float | None]:
    """When the trace settled within `BAND`, and its worst error once its window is all fault."""
    errors = np.abs(trace_a / (steady_a or np.nan) - 1)
    full = errors[times_ms > 1.1 * cycle_ms]
    if not (len(full) and np.isfinite(full).all()):
        return {"settled_ms": None, "worst_ratio": None}
    inside_from = int(np.flatnonzero(~(errors <= BAND)).max(initial=-1)) + 1
    # The trace must stay in the band for half a cycle, or it may only be passing through.
    settled = inside_from < len(errors) and times_ms[-1] - times_ms[inside_from] >= cycle_ms / 2
    return {
        "settled_ms": float(times_ms[inside_from]) if settled else None,
        "worst_ratio": float(full.max()),
    }


async def _impedance(
    record: Record, line: LineSettings, onset_s: float, slices: TimeSlices
) -> dict[str, object]:
    """The R-X path of the loop that the distance element chose, or else the lowest in ohms."""
    sampling, samples = record.sampling, record.samples[-_DISTANCE_CHANNELS:]
    piece = sampling.samples_per_cycle // 4
    drawn: dict[str, Any] = {}
    paths: dict[str, tuple[list[float], dict[str, list[Any]]]] = {}
    for name in dict.fromkeys(["dft", line.estimator]):
        async with slices.turn():
            monitor = DistanceMonitor(
                record.info.id, line.model_copy(update={"estimator": name}), sampling
            )
            window = design(name, sampling).window_samples
        times_s, loops = paths[name] = [], {}
        for start in range(0, samples.shape[1] - window + 1, piece):
            async with slices.turn():
                part = samples[:, start : start + window + piece - 1]
                drawn = cast(dict[str, Any], monitor.trajectory(record.first_index + start, part))
                times_s += drawn["time_s"]
                for loop, points in drawn["loops"].items():
                    loops.setdefault(loop, []).extend(points)
    async with slices.turn():
        loop = _faulted_loop(record, paths[line.estimator][1])
        return {
            "zone": drawn.get("zone"),
            "line": drawn.get("line"),
            "loop": loop,
            "paths": {
                name: _path(times_s, loops.get(loop, []), onset_s)
                for name, (times_s, loops) in paths.items()
            },
        }


def _faulted_loop(record: Record, loops: dict[str, list[Any]]) -> str:
    if record.events:
        return str(record.events[-1].details["loop"])

    def usual_ohms(loop: str) -> float:
        sizes = sorted(abs(complex(*point)) for point in loops[loop] if point)
        return sizes[len(sizes) // 4] if sizes else np.inf

    return min(loops, key=usual_ohms, default="")


def _path(times_s: list[float], points: list[Any], onset_s: float) -> dict[str, object]:
    ohms = np.array([point or (np.nan, np.nan) for point in points]).reshape(-1, 2)
    return {
        "time_ms": series((np.array(times_s) - onset_s) * 1000),
        "r_ohm": series(ohms[:, 0], 7),
        "x_ohm": series(ohms[:, 1], 7),
    }

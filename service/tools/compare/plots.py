"""The plots of a comparison. Their labels hold estimators' names, and never the user's text."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import FuncFormatter

from estimators.base import Floats, Phasors
from estimators.distance.element import Zone
from estimators.evaluation.cases import SETTLED_TVE, Case, Response
from estimators.evaluation.corrected import CorrectedResponse
from estimators.evaluation.measures import tve

# Okabe and Ito's colour-blind-safe palette. Lines beyond these seven go to another panel.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_DASHES = ("-", "-", "--", "-.", "-", "--", ":")
_GUIDE: dict[str, Any] = {"color": "#7a8594", "linewidth": 0.8}
_WIDTH_IN = 10
_LEAST_PERCENT = 1e-3
_RESPONSE_CYCLES = 6

_Line = TypeVar("_Line")


def response_figure(case: Case, responses: Mapping[str, Response]) -> Figure:
    """The waveform, and under it each estimator's magnitude and TVE."""
    groups = _groups(responses)
    figure = Figure(figsize=(_WIDTH_IN, 1.8 + 3 * len(groups)), layout="constrained")
    grid = figure.add_gridspec(1 + len(groups), 2, height_ratios=[1.6] + [3] * len(groups))
    rate_hz = case.sampling.sample_rate_hz
    cycle_ms = 1e3 / case.sampling.nominal_hz
    span_ms = 1e3 * (np.array([case.span.start, case.span.stop]) - case.inception) / rate_hz
    _draw_signal(figure.add_subplot(grid[0, :]), case, span_ms)

    time_label = "ms from the inception" if case.is_transient else "ms"
    for row, group in enumerate(groups, 1):
        filled_ms = 1e3 * max(each.times_s[each.first_clear] for _, each, _ in group)
        end_ms = min(max(_RESPONSE_CYCLES * cycle_ms, filled_ms + cycle_ms), span_ms[1])
        size_axes, error_axes = figure.add_subplot(grid[row, 0]), figure.add_subplot(grid[row, 1])
        for name, response, style in group:
            ms = 1e3 * response.times_s
            size_axes.plot(ms, np.abs(response.phasors / response.reference), **style)
            percent = np.maximum(100 * tve(response.phasors, response.reference), _LEAST_PERCENT)
            error_axes.plot(ms, percent, label=name, **style)
        size_axes.axhline(1, **_GUIDE)
        size_axes.set_xlim(0, end_ms)
        if case.is_transient:
            size_axes.set_ylim(0.7, 1.3)
        _label(size_axes, time_label, "magnitude / reference")
        error_axes.set_xlim(0, end_ms)
        error_axes.axhline(100 * SETTLED_TVE, **_GUIDE)
        _logarithmic(error_axes, 300)
        _label(error_axes, time_label, "TVE, %")
        _legend(error_axes)
    return figure


def saturation_figure(case: Case, found: CorrectedResponse) -> Figure:
    """The waveform under its peak phasors, and below that the error bound and the true errors."""
    figure = Figure(figsize=(_WIDTH_IN, 5.4), layout="constrained")
    size_axes, error_axes = figure.subplots(2, sharex=True)
    ms = 1e3 * found.plain.times_s
    shown = np.arange(case.inception, case.span.stop)
    sample_ms = 1e3 * (shown - case.inception) / case.sampling.sample_rate_hz
    size_axes.plot(sample_ms, case.samples[shown], label="measured current", **_GUIDE)
    responses = [("published", found.published, _COLOURS[0])]
    if found.saturated.any():
        responses.insert(0, ("plain", found.plain, _COLOURS[1]))
    for name, response, colour in responses:
        size_axes.plot(ms, np.abs(response.phasors), color=colour, label=f"peak, {name}")
        if case.misfit is None:
            percent = np.maximum(100 * tve(response.phasors, response.reference), _LEAST_PERCENT)
            error_axes.plot(ms, percent, color=colour, linewidth=1, label=f"error, {name}")
    if case.misfit is None:
        size_axes.axhline(abs(case.phasor), color="black", linestyle=":", label="peak, true")
    error_axes.plot(ms, 100 * found.bound, color="black", linestyle="--", label="error bound")
    _logarithmic(error_axes, 2e4)
    error_axes.set_xlim(0, ms[-1])
    _label(size_axes, "", "current, A")
    _label(error_axes, f"ms from {case.inception / case.sampling.sample_rate_hz:.3f} s", "TVE, %")
    for axes in (size_axes, error_axes):
        if found.saturated.any():
            shade = {"color": "#fbe9dd", "linewidth": 0, "transform": axes.get_xaxis_transform()}
            axes.fill_between(ms, 0, 1, where=found.saturated, label="saturated", zorder=0, **shade)
        _legend(axes)
    return figure


def tve_figure(x: Floats, x_label: str, curves: Mapping[str, Floats]) -> Figure:
    """TVE, given as ratios, on logarithmic axes."""
    figure, panels = _panels(len(_groups(curves)))
    most = max(100 * curve.max() for curve in curves.values())
    for axes, group in zip(panels, _groups(curves), strict=True):
        for name, curve, style in group:
            axes.plot(x, np.maximum(100 * curve, _LEAST_PERCENT), label=name, **style)
        axes.axhline(100 * SETTLED_TVE, **_GUIDE)
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        _logarithmic(axes, 2 * max(most, 1))
        _label(axes, x_label, "TVE, %")
        _legend(axes)
    return figure


def gain_figure(orders: Floats, gains: Mapping[str, Floats]) -> Figure:
    figure, panels = _panels(len(_groups(gains)))
    most = max(gain.max() for gain in gains.values())
    for axes, group in zip(panels, _groups(gains), strict=True):
        for name, gain, style in group:
            axes.plot(orders, np.maximum(gain, _LEAST_PERCENT), label=name, **style)
        axes.set_xlim(0, orders[-1])
        _logarithmic(axes, 2 * most)
        _label(axes, "frequency / nominal", "gain")
        _legend(axes)
    return figure


def impedance_figure(zone: Zone, true_ohm: complex, paths: Mapping[str, Phasors]) -> Figure:
    """A panel for each estimator, around the true impedance."""
    columns = min(len(paths), 4)
    rows = math.ceil(len(paths) / columns)
    size_in = (_WIDTH_IN / 4 * columns + 0.4, 2.6 * rows + 0.4)
    figure = Figure(figsize=size_in, layout="constrained")
    reach = zone.reach_ohm
    half_width = 0.3 * max(abs(zone.z1_ohm), abs(true_ohm))
    for index, (name, path) in enumerate(paths.items()):
        axes = figure.add_subplot(rows, columns, index + 1, aspect="equal")
        centre = (reach.real / 2, reach.imag / 2)
        axes.add_patch(Circle(centre, abs(reach) / 2, facecolor="#fbe9dd", edgecolor=_COLOURS[1]))
        axes.plot([0, zone.z1_ohm.real], [0, zone.z1_ohm.imag], **_GUIDE)
        axes.plot(path.real, path.imag, color=_COLOURS[0], linewidth=1)
        axes.plot(true_ohm.real, true_ohm.imag, "k+", markersize=9)
        axes.set_xlim(true_ohm.real - half_width, true_ohm.real + half_width)
        axes.set_ylim(true_ohm.imag - half_width, true_ohm.imag + half_width)
        axes.set_title(name, fontsize="medium")
        _label(axes, "R, Ω", "" if index % columns else "X, Ω")
    return figure


def _draw_signal(axes: Axes, case: Case, span_ms: Floats) -> None:
    cycle = case.sampling.samples_per_cycle
    stop = min(case.inception + _RESPONSE_CYCLES * cycle, case.span.stop) + cycle
    shown = np.arange(max(case.inception - cycle, 0), min(stop, len(case.samples)))
    ms = 1e3 * (shown - case.inception) / case.sampling.sample_rate_hz
    axes.plot(ms, case.samples[shown] / abs(case.phasor), color="#1c2430", linewidth=1)
    axes.axvspan(span_ms[0], span_ms[1], color="#e8f0f8")
    axes.set_xlim(ms[0], ms[-1])
    _label(axes, "", "signal / peak")


def _groups(lines: Mapping[str, _Line]) -> list[list[tuple[str, _Line, dict[str, Any]]]]:
    """Each line with its name and style, in groups small enough that no colour repeats."""
    styles = [
        {"color": colour, "linestyle": dashes, "linewidth": 1.2, "zorder": 3 - index / 10}
        for index, (colour, dashes) in enumerate(zip(_COLOURS, _DASHES, strict=True))
    ]
    styled = [(name, lines[name], styles[i % len(styles)]) for i, name in enumerate(lines)]
    return [styled[first : first + len(styles)] for first in range(0, len(styled), len(styles))]


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(_WIDTH_IN, 0.4 + 3 * count), layout="constrained")
    return figure, [figure.add_subplot(count, 1, row + 1) for row in range(count)]


def _logarithmic(axes: Axes, top: float) -> None:
    axes.set_yscale("log")
    axes.set_ylim(0.8 * _LEAST_PERCENT, top)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def _label(axes: Axes, x_label: str, y_label: str) -> None:
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(color="#e6e9ee")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def _legend(axes: Axes) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

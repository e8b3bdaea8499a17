"""A load test's results as a figure."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from service.tools.loadtest.run import Result
from service.tools.loadtest.summary import SINK_NAMES, headline, worst_p99_ms

_COLOURS = {"mqtt": "#0072b2", "c37118": "#d55e00"}
_GREY = "#7a8594"
_MOST_MARKERS = 60


def load_figure(result: Result, searched: Sequence[Result] = ()) -> Figure:
    """Latency, loss and memory through the test; under them the search, if there was one."""
    heights = [3, 1.2, 1.2, *([2.5] if searched else [])]
    figure = Figure(figsize=(10, 1.2 * sum(heights)), layout="constrained")
    latency, loss, memory, *rest = figure.subplots(len(heights), height_ratios=heights)
    figure.suptitle(f"{headline(result)}: {'within' if result.passed else 'over'} budget")
    marker = "." if result.seconds <= _MOST_MARKERS else ""
    for name, sink in result.sinks.items():
        style = {"color": _COLOURS[name], "marker": marker}
        times_s = np.arange(len(sink.each_second)) + 0.5
        for key, dashes in (("p50", "-"), ("p99", "--"), ("max", ":")):
            values = np.array([getattr(s, f"{key}_ms") for s in sink.each_second], float)
            latency.plot(times_s, values, ls=dashes, label=f"{SINK_NAMES[name]} {key}", **style)
        loss.plot(times_s, [second.lost for second in sink.each_second], **style)
    late_ms = result.generator.each_second_lateness_ms[: len(times_s)]
    latency.fill_between(
        times_s[: len(late_ms)], late_ms, color=_GREY, alpha=0.25, label="generator late, max"
    )
    latency.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    loss.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    memory.plot(*zip(*result.service.memory_over_time, strict=True), color="black", marker=marker)
    for axes, label in ((latency, "latency, ms"), (loss, "reports lost"), (memory, "memory, MB")):
        axes.set(xlim=(0, len(times_s)), ylabel=label)
        _from_zero(axes)
    memory.set_xlabel("seconds after the warm-up")
    if searched:
        _draw_search(rest[0], searched)
    return figure


def _draw_search(axes: Axes, results: Sequence[Result]) -> None:
    for passed, marker, label in ((True, "o", "fits"), (False, "x", "late, or with loss")):
        own = [result for result in results if result.passed == passed]
        p99_ms = np.array([worst_p99_ms(result) for result in own], float)
        axes.plot([r.streams for r in own], p99_ms, marker, color="black", label=label)
    axes.axhline(results[0].budget_ms, color=_GREY, label="budget")
    axes.set(xlabel="streams", ylabel="p99 reporting latency, ms")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    _from_zero(axes)


def _from_zero(axes: Axes) -> None:
    top = max(1.1 * axes.get_ylim()[1], 1)
    axes.set_ylim(-0.03 * top, top)
    axes.grid(alpha=0.25)

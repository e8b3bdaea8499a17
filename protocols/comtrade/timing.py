"""When each row was sampled.

The header's rates give the times, except for pauses that only the timestamps show. A record
without rates follows its timestamps. Arrays here have one item for each row of a record that may
have millions, so they are changed in place where they can be.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from protocols.comtrade.config import MAX_RATE_HZ, Config
from protocols.comtrade.pauses import find_pauses
from protocols.comtrade.rows import Floats, Rows, Stored, with_missing
from protocols.errors import DecodeError

MAX_SPAN_S = 1e8
_TIMESTAMP_WRAP = 2.0**32
_LARGEST_NUMBER = 1e15
_COMPARED_STEPS = 100_000


def timed_values(
    rows: Rows, config: Config, warn: Callable[[str], None]
) -> tuple[Floats, list[Stored]]:
    """Rising times in seconds from the first sample, and the stored values at those times."""
    rows, advances = _follow_numbers(rows, config, warn)
    timestamp_steps_s = _steps_from_timestamps(rows.timestamps, config)
    if config.rates:
        steps_s = _steps_from_rates(advances, timestamp_steps_s, config, warn)
    elif (timestamp_steps_s >= 1 / MAX_RATE_HZ).all():
        steps_s = timestamp_steps_s
        _check_count(len(rows.numbers), config.declared_samples, warn)
    else:
        row = int(np.argmin(timestamp_steps_s >= 1 / MAX_RATE_HZ)) + 2
        raise DecodeError(
            "format",
            f"the record has no sample rate, and the timestamp of row {row} is missing or does "
            "not rise: put the rate in the configuration",
        )
    times_s = np.zeros(len(steps_s) + 1)
    np.cumsum(steps_s, out=times_s[1:])
    if times_s[-1] > MAX_SPAN_S or not (times_s[1:] > times_s[:-1]).all():
        raise DecodeError(
            "limit", f"the record would last {times_s[-1]:.3g} s: check its rates and timestamps"
        )
    return times_s, rows.stored


def _steps_from_timestamps(timestamps: Stored, config: Config) -> Floats:
    """The time from each row to the next by the timestamps, or NaN."""
    usable = with_missing(timestamps, np.abs(timestamps) >= _LARGEST_NUMBER)
    ticks: Floats = np.subtract(usable[1:], usable[:-1], dtype=np.float64)
    ticks[ticks < -_TIMESTAMP_WRAP / 2] += _TIMESTAMP_WRAP
    ticks *= min(config.timestamp_unit_s, MAX_SPAN_S)
    return ticks


def _follow_numbers(rows: Rows, config: Config, warn: Callable[[str], None]) -> tuple[Rows, Floats]:
    """Drops repeated rows and blanks damaged ones. Also gives each step in sample periods.

    Sample numbers are the only sign of rows that are lost, or read with the wrong layout.
    """
    steps = np.diff(
        np.nan_to_num(rows.numbers.astype(float)).clip(-_LARGEST_NUMBER, _LARGEST_NUMBER)
    )
    if len(steps) < 2 or not steps.any():
        return rows, np.ones(len(steps))
    if not steps.all():
        warn(f"{np.count_nonzero(steps == 0)} rows repeat a sample number, and are left out")
        kept = np.append(True, steps != 0)
        rows = Rows(
            rows.numbers[kept], rows.timestamps[kept], [column[kept] for column in rows.stored]
        )
        steps = steps[kept[1:]]
    usual = np.quantile(steps, 0.5, method="lower")
    regular = steps == usual
    if config.format != "ASCII":
        if not 0 < usual < 256 or regular.mean() < 0.5:
            raise DecodeError(
                "format",
                "the record's data does not fit its configuration, since the sample numbers do "
                "not count up: check that the two files belong together",
            )
        damaged = ~(np.append(regular, False) | np.append(False, regular))
        if damaged.any():
            # The damage may have begun inside the row before.
            damaged[:-1] |= damaged[1:]
            stored = [with_missing(column, damaged) for column in rows.stored]
            rows = Rows(rows.numbers, with_missing(rows.timestamps, damaged), stored)
            steps[damaged[1:] | damaged[:-1]] = usual
            warn(f"{np.count_nonzero(damaged)} rows are damaged, and their values are missing")
    return rows, np.maximum(steps, 1) if usual == 1 else np.ones(len(steps))


def _steps_from_rates(
    advances: Floats, timestamp_steps_s: Floats, config: Config, warn: Callable[[str], None]
) -> Floats:
    periods_s = 1 / np.array([rate_hz for rate_hz, _ in config.rates])
    lasts = np.array([last for _, last in config.rates])
    if (advances > 1).any():
        if len(advances) + 1 == lasts[-1]:
            advances = np.ones(len(advances))  # Every row is there; only the numbering jumps.
        else:
            warn(f"{(advances - 1).sum():.0f} samples are absent from the record's data")
    count = int(advances.sum()) + 1
    if (np.diff(lasts) < 0).any() or lasts[-1] != count == lasts.sum():
        warn("the rates give counts of samples and not last sample numbers, and are read so")
        lasts = np.cumsum(lasts)
    _check_count(count, int(lasts[-1]), warn)
    # The first step at each rate but the first. A step has the rate of the row that it leads to.
    changes = np.searchsorted(np.cumsum(advances), lasts[:-1] - 1, side="right")
    steps_s: Floats = np.repeat(periods_s, np.diff(changes, prepend=0, append=len(advances)))
    steps_s *= advances
    unit_s = min(config.timestamp_unit_s, MAX_SPAN_S)

    def agree(by_timestamps_s: Floats, by_rates_s: Floats) -> NDArray[np.bool_]:
        return np.abs(by_timestamps_s - by_rates_s) <= 2 * unit_s + 0.02 * by_rates_s

    # Some recorders reach the first sample of a new rate with one more step at the old rate.
    changes = changes[(changes > 0) & (changes < len(steps_s))]
    at_old_rate = agree(timestamp_steps_s[changes], steps_s[changes - 1])
    changes = changes[at_old_rate & ~agree(timestamp_steps_s[changes], steps_s[changes])]
    steps_s[changes] = steps_s[changes - 1]
    pauses, lengths_s = find_pauses(steps_s, timestamp_steps_s, unit_s)
    if len(pauses):
        warn(
            f"the record's timestamps show {len(pauses)} pause{'s' * (len(pauses) > 1)} of "
            f"{(lengths_s - steps_s[pauses]).sum():.4g} s in all, which its sample rates do not: "
            "the timestamps are used there"
        )
        steps_s[pauses] = lengths_s
    some = slice(None, None, len(steps_s) // _COMPARED_STEPS + 1)
    if (
        len(steps_s)
        and (timestamp_steps_s > 0).all()
        and agree(timestamp_steps_s[some], steps_s[some]).mean() < 0.5
    ):
        warn(
            f"the record lasts {steps_s.sum():.6g} s by its sample rates and "
            f"{timestamp_steps_s.sum():.6g} s by its timestamps: the rates are used"
        )
    return steps_s


def _check_count(found: int, declared: int, warn: Callable[[str], None]) -> None:
    if declared and found != declared:
        warn(f"the record declares {declared} samples and holds {found}, which are all used")

"""When each row was sampled: from the rates if there are any, else from the timestamps."""

from collections.abc import Callable

import numpy as np

from protocols.comtrade.config import MAX_RATE_HZ, Config
from protocols.comtrade.rows import Floats, Rows
from protocols.errors import DecodeError

MAX_SPAN_S = 1e8
_TIMESTAMP_WRAP = 2.0**32
_LARGEST_NUMBER = 1e15


def timed_values(rows: Rows, config: Config, warn: Callable[[str], None]) -> tuple[Floats, Floats]:
    """Rising times in seconds from the first sample, and the stored values at those times."""
    rows, advances = _follow_numbers(rows, config, warn)
    ticks = np.diff(np.where(np.abs(rows.timestamps) < _LARGEST_NUMBER, rows.timestamps, np.nan))
    ticks[ticks < -_TIMESTAMP_WRAP / 2] += _TIMESTAMP_WRAP
    stamped_s = ticks * min(config.timestamp_unit_s, MAX_SPAN_S)
    if config.rates:
        steps_s = _steps_from_rates(advances, stamped_s, config, warn)
    elif (stamped_s >= 1 / MAX_RATE_HZ).all():
        steps_s = stamped_s
        _check_count(len(rows.numbers), config.declared_samples, warn)
    else:
        row = int(np.argmin(stamped_s >= 1 / MAX_RATE_HZ)) + 2
        raise DecodeError(
            "format",
            f"the record has no sample rate, and the timestamp of row {row} is missing or does "
            "not rise: put the rate in the configuration",
        )
    times_s = np.concatenate([[0.0], np.cumsum(steps_s)])
    if times_s[-1] > MAX_SPAN_S or not (np.diff(times_s) > 0).all():
        raise DecodeError(
            "limit", f"the record would last {times_s[-1]:.3g} s: check its rates and timestamps"
        )
    return times_s, rows.stored


def _follow_numbers(rows: Rows, config: Config, warn: Callable[[str], None]) -> tuple[Rows, Floats]:
    """Drops repeated rows and blanks damaged ones. Also gives how far each row advances.

    Sample numbers are the only sign of rows that are lost, or read with the wrong layout.
    """
    steps = np.diff(np.clip(np.nan_to_num(rows.numbers), -_LARGEST_NUMBER, _LARGEST_NUMBER))
    if len(steps) < 2 or not steps.any():
        return rows, np.ones(len(steps))
    if not steps.all():
        warn(f"{np.count_nonzero(steps == 0)} rows repeat a sample number, and are left out")
        kept = np.append(True, steps != 0)
        rows = Rows(rows.numbers[kept], rows.timestamps[kept], rows.stored[:, kept])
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
            rows.stored[:, damaged] = np.nan
            steps[damaged[1:] | damaged[:-1]] = usual
            warn(f"{np.count_nonzero(damaged)} rows are damaged, and their values are missing")
    return rows, np.maximum(steps, 1) if usual == 1 else np.ones(len(steps))


def _steps_from_rates(
    advances: Floats, stamped_s: Floats, config: Config, warn: Callable[[str], None]
) -> Floats:
    periods_s = 1 / np.array([rate_hz for rate_hz, _ in config.rates])
    lasts = np.array([last for _, last in config.rates])
    if (advances > 1).any():
        if len(advances) + 1 == lasts[-1]:
            advances = np.ones(len(advances))  # Every row is there; only the numbering jumps.
        else:
            warn(f"{(advances - 1).sum():.0f} samples are absent from the record's data")
    numbers = 1 + np.cumsum(advances)
    count = int(advances.sum()) + 1
    if (np.diff(lasts) < 0).any() or lasts[-1] != count == lasts.sum():
        warn("the rates give counts of samples and not last sample numbers, and are read so")
        lasts = np.cumsum(lasts)
    _check_count(count, int(lasts[-1]), warn)
    stretch = np.minimum(np.searchsorted(lasts, numbers), len(lasts) - 1)
    steps_s: Floats = periods_s[stretch] * advances
    # Recorders differ on which rate leads up to the first sample of a new one.
    seams = np.flatnonzero(np.diff(stretch)) + 1
    tolerance_s = 2 * config.timestamp_unit_s + 0.02 * steps_s
    agrees = np.abs(stamped_s - steps_s) <= tolerance_s
    late = np.abs(stamped_s[seams] - steps_s[seams - 1]) <= tolerance_s[seams - 1]
    seams = seams[late & ~agrees[seams]]
    steps_s[seams] = steps_s[seams - 1]
    if len(steps_s) and (stamped_s > 0).all() and agrees.mean() < 0.5:
        warn(
            f"the record lasts {steps_s.sum():.6g} s by its sample rates and "
            f"{stamped_s.sum():.6g} s by its timestamps: the rates are used"
        )
    return steps_s


def _check_count(found: int, declared: int, warn: Callable[[str], None]) -> None:
    if declared and found != declared:
        warn(f"the record declares {declared} samples and holds {found}, which are all used")

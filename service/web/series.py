"""Rounds arrays into short JSON lists for the dashboard's charts."""

import math

import numpy as np

from estimators.base import Floats


def series(values: Floats, digits: int = 5) -> list[float | None]:
    """Rounds to `digits` significant digits of the largest value. NaN and infinity become None."""
    finite = np.isfinite(values)
    largest = float(np.abs(values[finite]).max(initial=0.0))
    decimals = digits - math.ceil(math.log10(largest)) if largest > 1e-12 else 0
    rounded: list[float | None] = values.round(max(decimals, 0)).tolist()
    for place in np.flatnonzero(~finite).tolist():
        rounded[place] = None
    return rounded

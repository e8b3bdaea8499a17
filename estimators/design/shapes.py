"""Columns for least-squares fits of a fault current. Time is in nominal cycles."""

import numpy as np

from estimators.base import Floats

_TIME_CONSTANTS_CYCLES = np.geomspace(0.45, 15, 32)
_OFFSET_SHAPES = 3


def tone(cycles: Floats, order: float = 1) -> Floats:
    """The two columns whose weights are the real and imaginary parts of a harmonic's phasor."""
    angles = 2 * np.pi * order * cycles
    return np.column_stack([np.cos(angles), -np.sin(angles)])


def offset_shapes(cycles: Floats) -> Floats:
    """Three columns that make up any decaying offset, each at its usual size in an offset of 1."""
    decays = np.exp((cycles[0] - cycles)[:, None] / _TIME_CONSTANTS_CYCLES)
    shapes, sizes, _ = np.linalg.svd(decays / np.sqrt(decays.shape[1]), full_matrices=False)
    columns: Floats = (shapes * sizes)[:, :_OFFSET_SHAPES]
    return columns

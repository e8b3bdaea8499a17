"""Frames in, reports out: synchronous, with no I/O and no clock of its own."""

from service.engine.engine import Engine

__all__ = ["Engine"]

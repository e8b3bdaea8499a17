"""Test signals, the line model, error measures, the papers' tables and the compliance suite."""

__all__: list[str] = []

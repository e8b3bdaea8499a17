"""Frames in, reports out. Synchronous, with no I/O and no clock of its own."""

"""Recorded or synthetic frames, sent as if they were happening now."""

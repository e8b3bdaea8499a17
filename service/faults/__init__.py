"""Faults and other disturbances: triggers, records on disk, and their analysis."""

"""Offline input: opens captures, fault records and SCL files, and runs them through engines."""

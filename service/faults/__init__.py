"""Fault recording: detects a fault in a stream's reports, and keeps the samples around it."""

"""Commissioning: writes a config from an SCL file or a capture, and holds the two together."""

"""What the process needs of its host: the clock, the event loop, logs and safe text."""

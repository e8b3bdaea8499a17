"""Sources, streams, pipelines and sinks: the only package with I/O and time."""

__all__: list[str] = []

"""Wire and file formats, from bytes to values and back. No sockets, clock or event loop."""

__all__: list[str] = []

"""Recognises that memory has run out, so that the user gets one message and no traceback."""

import errno

OUT_OF_MEMORY = "out of memory: allow the process more, or give it a smaller file or fewer streams"
_FAILED_TO_LOAD = ("failed to map segment", "cannot allocate memory", "cannot map zero-fill")
"""What the dynamic loader says when a compiled module does not fit."""


def is_out_of_memory(error: BaseException | None) -> bool:
    """Also true of an error that was raised from such an error, and of a group that holds one."""
    if error is None:
        return False
    if isinstance(error, BaseExceptionGroup):
        return any(map(is_out_of_memory, error.exceptions))
    return (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (
            isinstance(error, ImportError) and any(w in str(error).lower() for w in _FAILED_TO_LOAD)
        )
        or is_out_of_memory(error.__cause__)
    )

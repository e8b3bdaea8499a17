"""DecodeError is for bad input from outside. EncodeError is for bad values from our caller."""

__all__ = ["DecodeError", "EncodeError"]


class DecodeError(ValueError):
    """Input that does not follow its format, or that is past one of our limits.

    `reason` is a short word from a fixed set, fit for a metric label; the message is for people.
    """

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class EncodeError(ValueError):
    """Values that the format cannot carry."""

"""Recognises a capture of a PMU's output, which users mistake for one of its input."""

import re
from contextlib import suppress
from itertools import islice

from protocols.c37118 import decode_frame
from protocols.errors import DecodeError
from protocols.frames import FrameBatch

_FRAMES_TRIED, _PLACES_TRIED = 256, 4
_PAYLOAD_AT = 42
"""The Ethernet, IP and UDP headers take this many bytes. Any others take more."""
_SYNC_AND_SIZE = re.compile(rb"\xaa[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x52](?=(..))", re.S)


def holds_c37118(batch: FrameBatch) -> bool:
    """Whether one of the batch's first frames carries a whole C37.118 frame with a right CRC."""
    for frame in islice(batch, _FRAMES_TRIED):
        for match in islice(_SYNC_AND_SIZE.finditer(frame, _PAYLOAD_AT), _PLACES_TRIED):
            with suppress(DecodeError):
                decode_frame(frame[match.start() : match.start() + int.from_bytes(match[1])])
                return True
    return False

"""A PDC that only times the station's frames and counts their good blocks, so that it keeps up."""

import time
from typing import NamedTuple

import numpy as np

from protocols.c37118 import FrameType
from tests.support import c37


class Frames(NamedTuple):
    """One entry of each array for each frame."""

    received_s: np.ndarray
    latency_s: np.ndarray
    good: np.ndarray
    """How many blocks have STAT 0."""


def station_frames(port: int, seconds: float) -> Frames:
    """All streams must have the same layout, and be in the frame already."""
    seen, end_s = [], time.time() + seconds
    with c37.Client(port) as client:
        config = client.start()
        while (frame := client.frame(FrameType.DATA)) and (now_s := time.time()) < end_s:
            stats = np.frombuffer(frame.body, np.uint8).reshape(len(config.pmus), -1)[:, :2]
            time_s = frame.soc + frame.fracsec / config.time_base
            seen.append((now_s, now_s - time_s, len(stats) - stats.any(axis=1).sum()))
            client.received.clear()
    return Frames(*np.transpose(seen))

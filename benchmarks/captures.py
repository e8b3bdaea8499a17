"""Clones of the load test's stream, in memory or as a capture."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from protocols.capture import PcapWriter
from protocols.frames import NS_PER_S, FrameBatch
from service.replay.clones import Cloner
from service.replay.inputs import SYNTHETIC_START_S
from service.tools.loadtest.loop import synthetic


def each_second(streams: int, seconds: int) -> Iterator[FrameBatch]:
    loop, cloner = synthetic(), Cloner(streams)
    frames, index = cloner.first_clone(loop.frames), np.arange(loop.sample_rate_hz)
    for second in range(seconds):
        batch = frames.select(index + second % loop.seconds * len(index))
        times_ns = (SYNTHETIC_START_S + second) * NS_PER_S + index * NS_PER_S // len(index)
        yield cloner.multiply(replace(batch, arrival_ns=times_ns))


def write_capture(path: Path, streams: int, seconds: int) -> int:
    """Writes a pcap of cloned streams, and returns the number of frames in it."""
    frames = 0
    with path.open("wb") as file:
        writer = PcapWriter(file)
        for batch in each_second(streams, seconds):
            writer.write(batch)
            frames += len(batch)
    return frames

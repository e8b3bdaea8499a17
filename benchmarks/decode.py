"""Frames to sample arrays, against open61850's Python decoder on the same frames."""

import time
from collections.abc import Callable, Iterator

import numpy as np
from open61850 import sv as peer

from benchmarks.captures import each_second
from benchmarks.table import Row, main
from protocols.errors import DecodeError
from protocols.sv import BatchDecoder

STREAMS, BATCH_FRAMES, TIMES = 16, 1024, 50
_ROUNDS = 3


def rows(seconds: int = 1) -> Iterator[Row]:
    batches = [
        second.select(slice(start, start + BATCH_FRAMES))
        for second in each_second(STREAMS, seconds)
        for start in range(0, len(second), BATCH_FRAMES)
    ]
    frames = [frame for batch in batches for frame in batch]
    decoder = BatchDecoder(_refuse)

    def ours() -> list[np.ndarray]:
        return [s.pairs.astype(np.int32) for batch in batches for s in decoder.decode(batch)]

    def theirs() -> Iterator[list[tuple[int, int]]]:
        for frame in frames:
            for asdu in peer.decode_sv_frame(frame)[1].asdus:
                yield peer.decode_int32_samples(asdu.sample)

    if not np.array_equal(np.concatenate(ours()), list(theirs())):
        raise AssertionError("the two decoders disagree")
    our_s, their_s = _least_cpu_s(ours), _least_cpu_s(lambda: sum(map(len, theirs())))
    yield Row(
        f"Frames to arrays, {BATCH_FRAMES} a batch",
        f"{TIMES} x open61850",
        f"{their_s / our_s:.0f} x: {len(frames) / our_s:,.0f} frames a CPU-second "
        f"against {len(frames) / their_s:,.0f}",
        their_s / our_s >= TIMES,
    )


def _least_cpu_s(work: Callable[[], object]) -> float:
    taken_s = []
    for _ in range(_ROUNDS):
        start_s = time.process_time()
        work()
        taken_s.append(time.process_time() - start_s)
    return min(taken_s)


def _refuse(error: DecodeError, frames: int) -> None:
    raise error


if __name__ == "__main__":
    main(rows)

"""Makes many copies of one stream, each with its own svID, for load tests."""

from dataclasses import replace

import numpy as np

from protocols.frames import FrameBatch
from protocols.sv import BatchDecoder, FrameWriter, Publisher, encode_frame
from protocols.sv.model import Field
from protocols.sv.parse import dissect

MAX_CLONES = 4096


class Cloner:
    """Clones the first stream that it meets, as svID_001, svID_002 and so on."""

    def __init__(self, count: int) -> None:
        self.count = count
        width = max(3, len(str(count)))
        self._suffixes = [f"_{number:0{width}}" for number in range(1, count + 1)]
        self._decoder = BatchDecoder(lambda error, frames: None)
        self._original: Publisher | None = None

    def names(self, sv_id: str) -> list[str]:
        return [sv_id + suffix for suffix in self._suffixes]

    def first_clone(self, batch: FrameBatch) -> FrameBatch:
        """The first stream's frames, re-encoded as clone 1. Other streams' frames are dropped."""
        for samples in self._decoder.decode(batch):
            publishers = self._decoder.publishers
            if self._original is None:
                self._adopt(batch.frame(int(samples.position[0])))
            if self._original in publishers:
                own = samples.select(
                    np.flatnonzero(samples.publisher == publishers.index(self._original))
                )
                if len(own):
                    rows = self._writer.write(own.smp_cnt, own.data, own.smp_synch, own.refr_tm_ns)
                    return FrameBatch.of_rows(rows, own.arrival_ns[:: self._asdus][: len(rows)])
        return batch.select(slice(0))

    def multiply(self, batch: FrameBatch) -> FrameBatch:
        """Repeats each frame from `first_clone` once per clone, with that clone's svID suffix."""
        if not len(batch):
            return batch
        length = int(batch.lengths[0])
        rows = batch.rows(np.arange(len(batch)), length).repeat(self.count, axis=0)
        by_clone = rows.reshape(len(batch), self.count, length)
        for end in self._sv_id_ends:
            by_clone[:, :, end - self._digits.shape[1] : end] = self._digits
        return FrameBatch.of_rows(rows, batch.arrival_ns.repeat(self.count))

    def _adopt(self, frame: bytes) -> None:
        parsed = dissect(frame)
        self._original, self._asdus = parsed.publisher, len(parsed.frame.asdus)
        sv_id = self.names(parsed.publisher.sv_id)[0]
        asdus = tuple(replace(asdu, sv_id=sv_id) for asdu in parsed.frame.asdus)
        prototype = replace(parsed.frame, asdus=asdus)
        self._writer = FrameWriter(prototype)
        self._sv_id_ends = [f[Field.SV_ID].end for f in dissect(encode_frame(prototype)).fields]
        digits = np.frombuffer("".join(self._suffixes).encode(), np.uint8)
        self._digits = digits.reshape(self.count, -1)

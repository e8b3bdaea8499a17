"""The input behind a `Waveforms`, kept as it was read, so that each estimate starts from it.

An array of samples could not give the command's answer: the engine also weighs a capture's counts,
quality words and arrival times, and resamples a record to suit the estimator.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from protocols.comtrade import Record
from protocols.frames import FrameBatch
from protocols.scl import SclStream
from service.config import Settings
from service.config.streams import StreamSettings
from service.engine import Engine
from service.engine.truth import Truth
from service.errors import Warn, ignore_warning
from service.files.records import LoadedRecord
from service.files.run import BLOCK_SAMPLES, OTHER_SAMPLES_PER_CYCLE
from service.model import Reports, SampleBlock


@dataclass(frozen=True, slots=True)
class Capture:
    settings: Settings
    scl: Sequence[SclStream]
    batches: Sequence[FrameBatch]
    truth: Truth | None
    """From the file beside the capture, whose name is `truth_file`."""
    truth_file: str

    def only(self, sv_id: str) -> Self:
        """The same frames, with the streams of other svIDs left unread."""
        own = [stream for stream in self.settings.streams if stream.id == sv_id]
        listed = tuple(own or [StreamSettings.model_construct(id=sv_id)])
        update = {"streams": listed, "discover": False}
        return replace(self, settings=self.settings.model_copy(update=update))

    def engine(self, settings: Settings, warn: Warn) -> Engine:
        return Engine(settings, self.scl, warn)

    def run(self, engine: Engine) -> Iterator[Reports]:
        for batch in self.batches:
            yield from engine.ingest(batch)
        yield from engine.finish()


@dataclass(frozen=True, slots=True)
class Sampled:
    """A fault record, or the user's array."""

    settings: Settings
    record: Record
    header: SampleBlock
    """Gives the stream's name, its channels, and the rates that suit the record best."""

    def only(self, sv_id: str) -> Self:
        return self

    def engine(self, settings: Settings, warn: Warn) -> Engine:
        return Engine(settings, (), warn)

    def run(self, engine: Engine) -> Iterator[Reports]:
        nominal_hz = self.header.nominal_hz or 0
        own = self.header.sample_rate_hz // nominal_hz
        suiting = (
            cycle
            for cycle in (own, *OTHER_SAMPLES_PER_CYCLE)
            if engine.can_serve(replace(self.header, sample_rate_hz=cycle * nominal_hz))
        )
        for block in self.loaded(next(suiting, own)).blocks(trim_ends=True):
            for start in range(0, block.values.shape[1], BLOCK_SAMPLES):
                yield from engine.ingest_block(block.part(start, start + BLOCK_SAMPLES))
        yield from engine.finish()

    def loaded(self, samples_per_cycle: int | None = None) -> LoadedRecord:
        loaded = LoadedRecord(
            self.record,
            self.header.stream,
            nominal_hz=self.settings.nominal,
            samples_per_cycle=samples_per_cycle,
            warn=ignore_warning,
        )
        loaded.header = replace(loaded.header, channels=self.header.channels)
        return loaded


Source = Capture | Sampled


def why_no_reports(engine: Engine) -> str:
    streams = list(engine.streams.values())
    if problem := next((stream.problem for stream in streams if stream.problem), None):
        return problem
    if not streams:
        counts = ", ".join(f"{count} {reason}" for reason, count in engine.rejected.items())
        return f"it holds no Sampled Values stream to estimate (frames: {counts or 'none'})"
    longest = max(streams, key=lambda stream: stream.count("samples"))
    needed = f" of {longest.reader.shortest_window_samples}" if longest.reader else ""
    return (
        f"too short to estimate: there are {longest.count('samples')} samples, and a report needs "
        f'a window{needed} centred on one of the report times; try rate="sample" or a shorter '
        "estimator"
    )

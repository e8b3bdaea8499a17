"""Frames whose ASDUs belong to several streams."""

import random

from protocols.frames import FrameBatch
from protocols.sv import BatchDecoder
from tests.protocols.sv.frames import PAIRS, asdu, by_batch_decoder, by_strict_parser, frame


def test_any_mix_of_streams_is_decoded_as_the_strict_parser_does():
    rng = random.Random(1)
    streams = [(b"A", PAIRS), (b"B", PAIRS), (b"C", PAIRS), (b"D", PAIRS[:16])]
    kinds = [rng.choices(streams, k=rng.randint(1, 4)) for _ in range(30)]
    frames = [frame(*(asdu(n, *own) for own in rng.choice(kinds))) for n in range(600)]
    rows, rejects = by_batch_decoder(frames, [100, 350])
    assert (rows, rejects) == by_strict_parser(frames)
    assert not rejects


def test_each_frame_is_counted_once_whether_read_or_turned_down():
    batch = FrameBatch.of([frame(asdu(n, b"A"), asdu(n, b"B")) for n in range(40)])
    decoder, asked = BatchDecoder(None), []

    def only_b(numbers):
        asked.extend(numbers)
        return numbers == 1

    (both,) = decoder.decode(batch)
    assert (len(both), both.frames) == (80, 40)
    (second,) = decoder.decode(batch, only_b)
    assert {decoder.publishers[number].sv_id for number in second.publisher} == {"B"}
    assert (len(second), second.frames, len(asked)) == (40, 0, 40)

import random

import numpy as np
import pytest

from protocols.frames import FrameBatch
from protocols.sv import BatchDecoder, batch, parse_frame, templates
from tests.fuzz.mutate import mutated
from tests.protocols.sv.frames import (
    HSR,
    MACS,
    OPTIONAL,
    OUTER_VLAN,
    PAIRS,
    VLAN,
    asdu,
    by_batch_decoder,
    by_strict_parser,
    frame,
)


def no_reject(error, count):
    pytest.fail(f"{count} frames rejected: {error}")


def random_stream(rng):
    """A function that makes the stream's next frame."""
    sv_id, size = rng.choice([b"A", b"B", b"MU01"]), rng.choice([0, 5, 8, 64, 128])
    fixed = dict(rng.sample(sorted(OPTIONAL.items()), rng.randrange(4)))
    tags, trailer = rng.choice([b"", VLAN, OUTER_VLAN + VLAN, HSR]), rng.choice([0, 4, 6])
    asdus, width = rng.choice([1, 1, 2, 8]), rng.choice([1, 2, 2, 3, 4])

    def next_asdu():
        fields = fixed | {0x82: rng.randbytes(width), 0x85: rng.randbytes(1)}
        if 0x84 in fields:
            fields[0x84] = rng.randbytes(8)
        return asdu(sv_id=sv_id, data=rng.randbytes(size), fields=fields)

    def next_frame():
        own_tags = HSR[:2] + rng.randbytes(4) if tags == HSR else tags
        return frame(*(next_asdu() for _ in range(asdus)), tags=own_tags) + rng.randbytes(trailer)

    return next_frame


def random_traffic(rng):
    streams = [random_stream(rng) for _ in range(rng.randint(1, 5))]
    frames = [rng.choice(streams)() for _ in range(rng.randrange(120))]
    frames = [mutated(data, rng) if rng.random() < 0.3 else data for data in frames]
    return frames, [rng.randint(0, len(frames)) for _ in range(rng.randrange(8))]


def test_batch_and_strict_decoders_agree_on_any_traffic_cut_in_any_way():
    for seed in range(100):
        frames, cuts = random_traffic(random.Random(seed))
        assert by_batch_decoder(frames, cuts) == by_strict_parser(frames), seed


def test_they_agree_on_every_single_bit_error_in_a_known_stream():
    good = frame(asdu(data=PAIRS[:8], fields=OPTIONAL), tags=VLAN + HSR)
    number = int.from_bytes(good)
    frames = [good] + [(number ^ 1 << bit).to_bytes(len(good)) for bit in range(8 * len(good))]
    assert by_batch_decoder(frames, [1]) == by_strict_parser(frames)


@pytest.mark.parametrize("hardship", ["hashes collide", "tables are full"])
def test_they_agree_when(hardship, monkeypatch):
    if hardship == "hashes collide":
        monkeypatch.setattr(templates, "hash_multipliers", lambda count: np.zeros(count, "u8"))
    else:
        monkeypatch.setattr(batch, "MAX_TEMPLATES", 3)
        monkeypatch.setattr(batch, "MAX_LAYOUTS", 2)
    for seed in range(15):
        frames, cuts = random_traffic(random.Random(seed))
        assert by_batch_decoder(frames, cuts) == by_strict_parser(frames), seed


def test_known_streams_and_other_traffic_never_reach_the_strict_parser(monkeypatch):
    def traffic(count):
        frames = [frame(asdu(n, b"MU%02d" % stream)) for n in range(count) for stream in range(40)]
        return FrameBatch.of([*frames, MACS + VLAN + b"\x88\xb8" + bytes(50)])

    rejects = []
    decoder = BatchDecoder(lambda error, count: rejects.append((error.reason, count)))
    decoder.decode(traffic(1))
    monkeypatch.setattr(batch, "dissect", None)
    (samples,) = decoder.decode(traffic(20))
    assert np.bincount(samples.publisher).tolist() == [20] * 40
    assert samples.pairs[-1, :, 0].tolist() == list(range(-3000, 5000, 1000))
    assert rejects == [("not_sv", 1)] * 2


def test_publishers_that_share_an_sv_id_are_told_apart():
    frames = [
        frame(asdu()),
        frame(asdu(), reserved=0x8000),
        frame(asdu(), macs=MACS[:-1] + b"\2"),
        frame(asdu(fields={0x83: b"\0\0\0\2"})),
    ]
    (samples,) = BatchDecoder(no_reject).decode(FrameBatch.of(frames * 10))
    assert samples.publisher.tolist() == [0, 1, 2, 3] * 10


def test_unwanted_publishers_are_not_read():
    frames = FrameBatch.of([frame(asdu(n, sv_id)) for n in range(30) for sv_id in (b"A", b"B")])
    (samples,) = BatchDecoder(no_reject).decode(frames, lambda numbers: numbers == 1)
    assert samples.position.tolist() == list(range(1, 60, 2))


@pytest.mark.parametrize("flood", ["svIDs", "layouts"])
def test_a_flood_keeps_the_tables_bounded_and_a_real_stream_whole(flood):
    def stranger(n):
        if flood == "svIDs":
            return frame(asdu(sv_id=b"%06d" % n))
        return frame(asdu(sv_id=b"x" * (1 + n % 100), data=bytes(n // 100)))

    decoder, counts = BatchDecoder(no_reject), []
    size = (batch.MAX_TEMPLATES if flood == "svIDs" else batch.MAX_LAYOUTS) + 100
    for turn, strangers in enumerate([size, 50, 50]):
        frames = [*map(stranger, range(turn * size, turn * size + strangers)), frame(asdu(turn))]
        for samples in decoder.decode(FrameBatch.of(frames)):
            real = [decoder.publishers[number].sv_id == "MU01" for number in samples.publisher]
            counts += samples.smp_cnt[real].tolist()
        tables = [table for layouts in decoder._by_length.values() for table in layouts.values()]
        assert len(tables) <= batch.MAX_LAYOUTS
        assert sum(len(table._hashes) for table in tables) <= batch.MAX_TEMPLATES
    assert len(decoder.publishers) == 101
    assert counts == [0, 1, 2]


def test_layouts_that_fell_silent_are_not_tried_again(monkeypatch):
    live = FrameBatch.of([frame(asdu())])
    silent = [frame(asdu(data=bytes(n))).ljust(live.lengths[0], b"\0") for n in range(50)]
    decoder, tries, match = BatchDecoder(no_reject), [], templates.Templates.match
    for frames in (FrameBatch.of(silent), live, live):
        decoder.decode(frames)
    monkeypatch.setattr(templates.Templates, "match", lambda *a: tries.append(a) or match(*a))
    decoder.decode(live)
    assert len(tries) == 1


def test_refr_tm_is_shifted_in_a_copy_unless_it_was_never_set():
    stamped, unset = asdu(fields=OPTIONAL), asdu(fields=OPTIONAL | {0x84: bytes(8)})
    frames = [frame(stamped, unset), frame(asdu()), b"junk"]
    original = FrameBatch.of(frames)
    shifted = list(BatchDecoder(lambda *_: None).shift_refr_tm(original, -10))
    times_ns = [found.refr_tm_ns for found in parse_frame(shifted[0]).asdus]
    assert times_ns == [1_699_999_990_250_000_000, 0]
    assert (shifted[1:], list(original)) == (frames[1:], frames)

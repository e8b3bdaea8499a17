import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.errors import EncodeError
from protocols.frames import FrameBatch
from protocols.framing import pack_frames, unpack_even, unpack_frames

FRAMES = st.lists(st.binary(max_size=300)) | st.lists(st.binary(min_size=5, max_size=5))


def by_hand(frames):
    return b"".join(len(frame).to_bytes(2) + frame for frame in frames)


@given(FRAMES)
def test_each_frame_stands_behind_its_length(frames):
    assert pack_frames(FrameBatch.of(frames)) == by_hand(frames)
    batch, error = unpack_frames(by_hand(frames), 9)
    assert (list(batch), batch.arrival_ns.tolist(), error) == (frames, [9] * len(frames), None)


@given(FRAMES, st.integers(1, 6))
def test_a_message_cut_short_keeps_its_whole_frames(frames, kept):
    batch, error = unpack_frames(by_hand(frames) + by_hand([b"12345"])[:kept])
    assert (list(batch), error.reason) == (frames, "truncated")


def test_a_frame_too_long_for_its_prefix_is_refused():
    with pytest.raises(EncodeError, match="65536 bytes"):
        pack_frames(FrameBatch.of([bytes(65_536)]))


@given(FRAMES, FRAMES)
def test_joined_batches_keep_their_frames(first, second):
    joined = FrameBatch.join([FrameBatch.of(first).select(slice(1, None)), FrameBatch.of(second)])
    assert list(joined) == first[1:] + second


def test_several_messages_are_unpacked_at_once_only_if_each_is_whole_and_even():
    one, two = b"\0\3abc", b"\0\3def\0\3ghi"
    batch = unpack_even([one, two], [5, 7])
    assert (list(batch), batch.arrival_ns.tolist()) == ([b"abc", b"def", b"ghi"], [5, 7, 7])
    for messages in ([one + two[:2], two[2:]], [one, b""], [one, b"\0\1x\0\0"], [b"\0"]):
        assert unpack_even(messages, [0] * len(messages)) is None

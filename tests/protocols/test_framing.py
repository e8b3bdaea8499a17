import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.errors import EncodeError
from protocols.frames import FrameBatch
from protocols.framing import pack_frames, unpack_frames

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

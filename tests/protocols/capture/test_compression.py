import io
import lzma
import random
import tracemalloc
import zlib

import pytest

from protocols.capture import looks_like_capture, read_capture
from protocols.errors import DecodeError
from tests.protocols.capture.files import START_NS, pcap, read, zstd

PACKERS = pytest.mark.parametrize("pack", [lzma.compress, zstd.compress], ids=["xz", "zstd"])


def packets(rng, count):
    return [(START_NS + 1000 * n, rng.randbytes(rng.randrange(14, 300))) for n in range(count)]


@PACKERS
def test_a_capture_packed_in_any_number_of_parts_gives_its_frames(pack):
    rng = random.Random(1)
    for _ in range(10):
        data = pcap(sent := packets(rng, rng.randrange(1, 400)))
        cut = rng.randrange(len(data))
        for packed in (pack(data), pack(data[:cut]) + pack(data[cut:])):
            assert looks_like_capture(packed[:8])
            assert read(packed) == (sent, [])


@PACKERS
def test_a_file_cut_short_gives_its_first_frames_and_a_warning(pack):
    packed = pack(pcap(sent := packets(random.Random(1), 3000)))
    found, (warning,) = read(packed[: len(packed) * 2 // 3])
    assert found == sent[: max(len(found), 1000)]
    assert "cut short" in warning


@PACKERS
def test_damage_is_named(pack):
    with pytest.raises(DecodeError, match="data is damaged"):
        read(pack(pcap([]))[:6] + b"\xff" * 64)


def test_zstd_unpacks_a_large_capture_in_little_memory():
    one = pcap([(START_NS, bytes(1000))])
    packed = zstd.compress(one[:24]) + zstd.compress(one[24:] * 1000) * 50
    tracemalloc.start()
    try:
        assert sum(map(len, read_capture(io.BytesIO(packed), pytest.fail))) == 50_000
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()


def test_data_that_asks_for_a_gigabyte_of_history_is_refused():
    xz = bytearray(lzma.compress(pcap([])))
    xz[16] = 36  # The dictionary's size, in the first block's header.
    xz[20:24] = zlib.crc32(xz[12:20]).to_bytes(4, "little")
    for packed in (bytes(xz), bytes.fromhex("28b52ffd 00 a0 090000 00")):
        with pytest.raises(DecodeError, match="limit of 128 MiB"):
            read(packed)

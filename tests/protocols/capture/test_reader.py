import bz2
import gzip
import io
import lzma
import random
import struct
import subprocess
import tracemalloc
from functools import partial

import pytest

from protocols.capture import PcapWriter, looks_like_capture, read_capture, window
from protocols.errors import DecodeError, EncodeError
from protocols.frames import FrameBatch
from tests.protocols.capture.files import (
    START_NS,
    block,
    interface,
    packet,
    pcap,
    pcapng,
    read,
    section,
)
from tests.protocols.sv.frames import MACS, VLAN, asdu, frame
from tests.support.tools import require

PACKETS = [(START_NS + 250_000 * n, frame(asdu(n), tags=VLAN * (n % 2))) for n in range(40)]
FORMS = {
    "pcap": pcap,
    "big-endian pcap": partial(pcap, order=">"),
    "nanosecond pcap": partial(pcap, ns_per_tick=1),
    "big-endian nanosecond pcap": partial(pcap, order=">", ns_per_tick=1),
    "pcapng": pcapng,
    "big-endian pcapng": partial(pcapng, order=">"),
}
HEAD = section() + interface()


def output_of(program, *arguments):
    return subprocess.run([require(program), *arguments], capture_output=True, check=True).stdout


@pytest.fixture
def saved(tmp_path):
    (tmp_path / "a.pcap").write_bytes(pcap(PACKETS))
    return tmp_path / "a.pcap"


@pytest.mark.parametrize("form", ["pcap", "nsecpcap", "modpcap", "pcapng"])
def test_what_editcap_writes_is_read_plain_or_gzipped(form, saved):
    data = output_of("editcap", "-F", form, saved, "-")
    for version in (data, gzip.compress(data), gzip.compress(data[:99]) + gzip.compress(data[99:])):
        assert looks_like_capture(version[:512])
        assert read(version) == (PACKETS, [])


def test_mergecap_s_interfaces_keep_their_own_resolution_and_link_type(saved, tmp_path):
    fine = [(ns + 1, MACS + b"\x08\x06" + bytes(46)) for ns, _ in PACKETS]
    (tmp_path / "b").write_bytes(pcap(fine, ns_per_tick=1))
    (tmp_path / "c").write_bytes(pcap(PACKETS, link_type=101))
    packets, (warning,) = read(output_of("mergecap", "-w-", saved, tmp_path / "b", tmp_path / "c"))
    assert packets == sorted(PACKETS + fine)
    assert "link type 101" in warning


@pytest.mark.parametrize("form", ["pcap", "pcapng"])
def test_a_small_snap_length_is_named_once(form, saved):
    packets, (warning,) = read(output_of("editcap", "-F", form, "-s", "64", saved, "-"))
    assert packets == [(ns, data[:64]) for ns, data in PACKETS]
    assert "snap length" in warning


def test_gzip_through_a_pipe(saved):
    with subprocess.Popen([require("gzip"), "-c", saved], stdout=subprocess.PIPE, bufsize=0) as zip:
        assert read(zip.stdout) == (PACKETS, [])


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_frames_are_read_wherever_the_chunks_end(form, monkeypatch):
    for seed in range(25):
        rng = random.Random(seed)
        monkeypatch.setattr(window, "CHUNK_BYTES", rng.choice([32, 333, 4096, 1 << 20]))
        # Frames that hold captures look like records to the reader's guesses.
        decoys = [form(PACKETS[:3]), form(PACKETS[:3])[24:], bytes(70), b"x", rng.randbytes(60)]
        choices = rng.sample(decoys, rng.randint(1, 5))
        start_ns, step_ns = rng.choice([0, START_NS]), rng.choice([0, 250_000, 10**13])
        packets = [(start_ns + n * step_ns, rng.choice(choices)) for n in range(rng.randrange(40))]
        assert read(form(packets)) == (packets, []), seed


@pytest.mark.parametrize("form", [pcap, pcapng])
def test_a_file_cut_anywhere_gives_its_whole_frames_and_a_warning(form):
    ends = [len(form(PACKETS[:count])) for count in range(3)]
    for length in range(ends[0], ends[-1]):
        packets, warnings = read(form(PACKETS[:2])[:length])
        assert packets == PACKETS[: sum(end <= length for end in ends) - 1]
        assert ["cut short" in warning for warning in warnings] == [True] * (length not in ends)


@pytest.mark.parametrize("form", [pcap, pcapng])
def test_a_cut_gzip_file_and_a_tail_of_zeros_lose_nothing_whole(form):
    packets, (warning,) = read(gzip.compress(form(PACKETS), 0)[:-30])
    assert (packets, "cut short" in warning) == (PACKETS[:-1], True)
    packets, (warning,) = read(form(PACKETS) + bytes(4096))
    assert (packets, "cut short" in warning) == (PACKETS, True)


@pytest.mark.parametrize("link_type", [113, 276])
def test_linux_any_captures_become_ethernet_without_a_destination(link_type):
    def cooked(data):
        source, ethertype = data[6:12], data[12:14]
        if link_type == 113:
            return struct.pack(">3H8s2s", 2, 1, 6, source, ethertype) + data[14:]
        return struct.pack(">2sHIHBB8s", ethertype, 0, 3, 1, 2, 6, source) + data[14:]

    packets = [(ns, cooked(data)) for ns, data in PACKETS] + [(START_NS, b"runt")]
    expected = [(ns, bytes(6) + data[6:]) for ns, data in PACKETS] + [(START_NS, b"")]
    assert read(pcap(packets, link_type=link_type)) == (expected, [])
    blocks = b"".join(packet(*pair) for pair in packets)
    assert read(section() + interface(link_type=link_type) + blocks) == (expected, [])


def test_sections_of_either_order_with_binary_ticks_offsets_and_other_blocks():
    first = HEAD + block(4, bytes(4)) + packet(START_NS, b"one") + block(5, bytes(12))
    second = section(">") + interface(">", resolution=0x80 | 10, offset_s=1_700_000_000)
    old = block(2, struct.pack(">HH4I", 0, 9, 0, 2048, 5, 5) + b"three", ">")
    packets, _ = read(first + second + packet(1536, b"two", ">") + old)
    assert [(ns - START_NS, data) for ns, data in packets] == [
        (0, b"one"),
        (1_500_000_000, b"two"),
        (2_000_000_000, b"three"),
    ]


def test_interfaces_written_in_bursts_are_put_in_order_of_time():
    bursts = [packet(*pair, source=lan) for lan in (0, 1) for pair in PACKETS[lan::2]]
    assert read(HEAD + interface() + b"".join(bursts)) == (PACKETS, [])


def test_frames_without_times_come_with_a_warning():
    packets, (warning,) = read(HEAD + block(3, struct.pack("<I", 5) + b"hello"))
    assert (packets, "without times" in warning) == ([(0, b"hello")], True)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "is empty"),
        (b"time,value\n", "not a pcap"),
        (pcap([])[:20], "inside its header"),
        (bz2.compress(pcap([])), "bzip2: unpack"),
        (lzma.compress(b"t,Ia"), "xz data, and holds no capture"),
        (gzip.compress(pcap(PACKETS))[:-8] + bytes(8), "gzip data is damaged"),
        (pcap(PACKETS, link_type=105), "link type 105"),
        (section() + interface(link_type=105) + packet(0, b"x"), "link type 105"),
        (pcap([]) + struct.pack("<4I", 1, 1, 2**32 - 1, 60), "limit is 262144"),
        (HEAD + struct.pack("<3I", 6, 2**32 - 4, 0), "limit is 16777216"),
        (HEAD + packet(0, bytes(262_145)), "limit of 262144"),
        (section() + interface() * 1025, "1024 interfaces"),
        (HEAD + packet(0, b"x", source=1), "does not describe"),
        (HEAD + packet(2**63, b"x"), "outside 1970"),
        (HEAD + packet(0, b"x")[:-1] + b"\1", "lengths of a block differ"),
        (HEAD + block(6, struct.pack("<5I", 0, 0, 0, 99, 99)), "longer than its block"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_their_cause(data, words):
    with pytest.raises(DecodeError, match=words):
        read(data)


@pytest.mark.parametrize("form", [pcap, pcapng])
def test_the_frames_before_damage_are_given(form):
    batches = read_capture(io.BytesIO(form(PACKETS) + b"\xff" * 99), pytest.fail)
    assert list(next(batches)) == [data for _, data in PACKETS]
    with pytest.raises(DecodeError, match=f"damaged at byte {len(form(PACKETS))}"):
        next(batches)


@pytest.mark.parametrize(
    ("form", "pack"),
    [(pcap, bytes), (pcapng, bytes), (pcap, partial(gzip.compress, compresslevel=1))],
)
def test_memory_does_not_grow_with_the_file(form, pack):
    head = form([])
    stream = io.BytesIO(pack(head + form(PACKETS)[len(head) :] * 10_000))
    tracemalloc.start()
    try:
        count = sum(map(len, read_capture(stream, pytest.fail)))
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert count == 400_000
    assert peak_bytes < 8 << 20


def test_editcap_reads_what_we_write(tmp_path):
    times_ns, frames = zip(*PACKETS, strict=True)
    with (tmp_path / "ours").open("wb") as file:
        writer = PcapWriter(file)
        writer.write(FrameBatch.of(frames, times_ns))
        writer.write(FrameBatch.of([]))
        with pytest.raises(EncodeError, match="1970"):
            writer.write(FrameBatch.of(frames, -1))
    assert output_of("editcap", "-F", "pcap", tmp_path / "ours", "-")[24:] == pcap(PACKETS)[24:]

"""Real PMUs' frames, read by us and by tshark."""

import cmath
import math
from collections import defaultdict

import pytest

from protocols.c37118 import FrameType, Splitter, decode_config, decode_data
from protocols.capture import read_capture
from tests.support.c37_rig import dissect, shown_phasors

TCP = 6


def frames_in(path):
    """Both directions, in order. TCP retransmissions are left out."""
    splitters, seen = defaultdict(Splitter), set()
    with path.open("rb") as stream:
        packets = [packet for batch in read_capture(stream, print) for packet in batch]
    for packet in packets:
        if packet[12:14] != b"\x08\x00":
            continue
        ip = packet[14 : 14 + int.from_bytes(packet[16:18])]
        segment = ip[4 * (ip[0] & 15) :]
        payload = segment[4 * (segment[12] >> 4) if ip[9] == TCP else 8 :]
        if payload and not (ip[9] == TCP and segment[:8] in seen):
            seen.add(segment[:8])
            splitter = splitters[segment[:4]]
            splitter.feed(payload)
            yield from iter(splitter.next_frame, None)


@pytest.mark.parametrize(
    ("name", "count", "blocks"),
    [("1PMU_TCP", 252, 1), ("1PMU_UDP", 356, 1), ("4in1PMU_TCP", 1342, 4)],
)
def test_we_read_what_tshark_reads(shared_data, name, count, blocks):
    path = shared_data / "c37118" / f"C37.118_{name}.pcap"
    ours = {}
    for frame in frames_in(path):
        if frame.type is FrameType.CFG2:
            config = decode_config(frame)
        elif frame.type is FrameType.DATA:
            ours[frame.soc, frame.fracsec] = decode_data(frame, config)
    assert (len(ours), len(config.pmus), config.data_rate) == (count, blocks, 50)

    theirs = [frame for frame in dissect(path, "-c", "60") if "phasor" in frame]
    assert len(theirs) > 10
    for read, shown in zip(ours.values(), theirs, strict=False):
        phasors = [value for block in read for value in block.phasors]
        assert [c.name for b in read for c in b.pmu.phasors] == [n for n, _ in shown["phasor"]]
        for value, (magnitude, angle_deg) in zip(phasors, shown_phasors(shown), strict=True):
            expected = cmath.rect(magnitude, math.radians(angle_deg))
            assert value == pytest.approx(expected, rel=2e-5, abs=1e-3)
        offsets_mhz = [int(value) for value, _ in shown["frequency_deviation_from_nominal"]]
        assert [b.frequency_hz for b in read] == pytest.approx([50 + f / 1e3 for f in offsets_mhz])

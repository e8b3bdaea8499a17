import zlib
from itertools import combinations

import pytest

from protocols.errors import DecodeError
from protocols.sv import parse_frame
from tests.protocols.sv.frames import (
    HSR,
    MACS,
    OPTIONAL,
    OUTER_VLAN,
    PAIRS,
    VLAN,
    asdu,
    by_batch_decoder,
    frame,
    tlv,
)

PLAIN = frame(asdu())


def samples(data):
    """The counters and data, on which the parser and the decoder's fast path must agree."""
    found = [(a.smp_cnt, a.data) for a in parse_frame(data).asdus]
    rows, _ = by_batch_decoder([data, data], cuts=[1])
    assert [(row[3], row[6]) for row in rows] == found * 2
    return found


def test_optional_fields_in_any_combination_give_the_same_samples():
    optional = OPTIONAL | {0x85: None, 0x8A: b"a later edition"}
    for size in range(len(optional) + 1):
        for chosen in combinations(optional.items(), size):
            assert samples(frame(asdu(fields=dict(chosen)))) == [(7, PAIRS)]


def test_optional_fields_are_read():
    (found,) = parse_frame(frame(asdu(fields=OPTIONAL | {0x85: b"\xc8"}))).asdus
    assert (found.dat_set, found.gm_identity) == ("LD/LLN0$PhsMeas1", bytes(range(8)))
    assert (found.smp_rate, found.smp_mod, found.smp_synch) == (80, 0, 200)
    assert found.refr_tm_ns == 1_700_000_000_250_000_000


@pytest.mark.parametrize("width", [1, 2, 3, 4, 5, 9])
def test_a_number_is_read_at_its_stated_width_even_last_in_the_frame(width):
    numbers = {0x82: 200, 0x83: 3, 0x85: 2, 0x88: 1}
    data = frame(asdu(fields={tag: value.to_bytes(width) for tag, value in numbers.items()}))
    (found,) = parse_frame(data).asdus
    assert (found.conf_rev, found.smp_synch, found.smp_mod) == (3, 2, 1)
    assert samples(data) == samples(data + b"\xff" * 4) == [(200, PAIRS)]


@pytest.mark.parametrize(("asdus", "repeats"), [(1, 2), (8, 1), (8, 3), (64, 1)])
def test_lengths_of_two_and_three_bytes(asdus, repeats):
    data = frame(*(asdu(n, data=PAIRS * repeats) for n in range(asdus)))
    assert samples(data) == [(n, PAIRS * repeats) for n in range(asdus)]


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(frame(asdu(), tags=VLAN), id="vlan"),
        pytest.param(frame(asdu(), tags=OUTER_VLAN + VLAN), id="stacked vlans"),
        pytest.param(frame(asdu(), tags=HSR), id="hsr"),
        pytest.param(frame(asdu(), tags=VLAN + HSR), id="vlan then hsr"),
        pytest.param(frame(asdu(), tags=HSR + VLAN), id="hsr then vlan"),
        pytest.param(PLAIN + b"\x00\x01\xa0\x6c\x88\xfb", id="prp"),
        pytest.param(PLAIN + zlib.crc32(PLAIN).to_bytes(4, "little"), id="fcs"),
        pytest.param(PLAIN + bytes(18), id="padding"),
        pytest.param(frame(asdu(), length_bytes=4), id="long form of a short length"),
        pytest.param(frame(asdu(), security=tlv(0x81, b"key")), id="security"),
        pytest.param(frame(asdu(), security=tlv(0xA1, b"")), id="constructed security"),
        pytest.param(frame(asdu(sv_id=b"MU01\0\0")), id="padded svID"),
    ],
)
def test_wrappings_change_neither_the_samples_nor_the_publisher(data):
    rows, rejects = by_batch_decoder([PLAIN, data, data], cuts=[2])
    assert not rejects
    assert rows[0][2:] == rows[1][2:] == rows[2][2:]


def test_the_header_is_read():
    found = parse_frame(frame(asdu(), tags=OUTER_VLAN + VLAN, reserved=0x8000))
    assert (found.destination, found.source) == ("01:0c:cd:04:00:01", "02:00:00:00:00:01")
    assert (found.appid, found.vlans, found.simulated) == (0x4000, (7, 5), True)


def test_an_sv_id_that_is_not_utf_8_stays_distinct_text():
    assert parse_frame(frame(asdu(sv_id=b"MU\xff"))).asdus[0].sv_id == "MU\\xff"


def test_a_frame_cut_anywhere_is_refused_as_truncated():
    whole = frame(asdu(1, fields=OPTIONAL), asdu(2, fields=OPTIONAL), tags=VLAN + HSR)
    cut = [whole[:length] for length in range(len(whole))]
    rows, rejects = by_batch_decoder([whole, *cut])
    assert (len(rows), rejects) == (2, {"truncated": len(cut)})


@pytest.mark.parametrize(
    ("data", "reason", "words"),
    [
        (MACS + b"\x88\xb8" + PLAIN[14:], "not_sv", "0x88b8"),
        (frame(asdu(), tags=VLAN * 9), "malformed", "more than 8"),
        (PLAIN + bytes(9216), "too_large", "9216"),
        (frame(*[asdu()] * 65), "too_large", "65 ASDUs"),
        (frame(), "malformed", "0 ASDUs"),
        (frame(asdu(), count=2), "malformed", "2 are declared"),
        (frame(asdu(), asdu(data=bytes(8))), "malformed", "differ"),
        (frame(asdu(fields={0x82: None})), "malformed", "SMP_CNT"),
        (frame(asdu(fields={0x82: b""})), "malformed", "empty or out of range"),
        (frame(asdu(fields={0x82: b"\1\0\0\0\0"})), "malformed", "empty or out of range"),
        (frame(asdu(fields={0x84: b"\0" * 4})), "malformed", "refrTm"),
        (frame(asdu(sv_id=b"x" * 256)), "malformed", "svID"),
        (frame(tlv(0x30, asdu()[2:] + tlv(0x82, b"\0\1"))), "malformed", "out of order"),
        (PLAIN[:23] + b"\x80" + PLAIN[24:], "malformed", "indefinite"),
        (PLAIN[:23] + b"\x84\xff\xff\xff\xff" + PLAIN[24:], "truncated", "ends inside"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_their_cause(data, reason, words):
    with pytest.raises(DecodeError, match=words) as refusal:
        parse_frame(data)
    assert refusal.value.reason == reason

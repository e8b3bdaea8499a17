"""Records that depart from the standard's spelling, as editors and spreadsheets leave them."""

import pytest

from protocols.comtrade import split_cff
from protocols.errors import DecodeError
from tests.protocols.comtrade.files import STORED, VA, cff, cfg, dat, read

HALVES = [(first + 0.5, second) for first, second in STORED]


@pytest.mark.parametrize(
    ("separator", "decimal"), [(b";", b"."), (b";", b","), (b"\t", b","), (b"  ", b".")]
)
def test_ascii_data_may_have_other_separators_and_decimal_commas(separator, decimal):
    data = dat(stored=HALVES).replace(b",", separator).replace(b".", decimal)
    record, warnings = read(cfg(), data)
    assert (record.stored[0].tolist(), warnings) == ([row[0] for row in HALVES], [])


def test_ascii_data_that_may_have_thousands_separators_is_refused():
    with pytest.raises(DecodeError, match="'25,981' on line 1 may be"):
        read(cfg(), b"1;0;25,981;3;0\n2;1000;213;2;0\n")


@pytest.mark.parametrize("form", ["ASCII", "BINARY32"])
@pytest.mark.parametrize(
    ("start", "end"),
    [(b"-- file type ", b" ---"), (b"-----File Type:", b"-----"), (b"--- file type :", b"")],
)
def test_section_markers_may_be_spelled_loosely(form, start, end):
    loose = cff(form).replace(b"--- file type:", start).replace(b" ---\r", end + b"\r")
    assert split_cff(loose) == (cfg(form), dat(form))


@pytest.mark.parametrize(
    ("fields", "name", "phase"),
    [
        ("Line 1, IA,A,", "Line 1,IA", "A"),
        ("IA,A,Line 1, Bay 2", "IA", "A"),
        ("IA,,Line 1, Bay 2", "IA", ""),
        ("Line 1, IA,,", "Line 1,IA", ""),
        ("I,x,L2,Bay 1,2 north", "I,x", "L2"),
    ],
)
def test_a_comma_in_a_field_keeps_the_name_and_is_pointed_out(fields, name, phase):
    record, (warning,) = read(cfg(analogs=(f"{fields},A,1,0,0,-9,9,1200,5,S", VA)), dat())
    channel = record.config.analogs[0]
    assert (channel.name, channel.phase, channel.to_primary) == (name, phase, 240)
    assert repr(name) in warning


def test_a_comma_does_not_cut_a_digital_channels_name():
    record, (warning,) = read(cfg().replace(b"1,Trip,", b"1,Trip,zone 1,"), dat())
    assert record.config.digital_names == ("Trip,zone 1",)
    assert "comma" in warning

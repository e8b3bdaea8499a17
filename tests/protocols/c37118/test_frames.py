import cmath
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.c37118 import (
    Command,
    Component,
    Configuration,
    Format,
    Frame,
    FrameType,
    PhasorChannel,
    Pmu,
    Splitter,
    decode_command,
    decode_config,
    decode_data,
    decode_frame,
    encode_blocks,
    encode_command,
    encode_config,
)
from protocols.c37118.config import EMPTY_CONFIG_BYTES, entry_bytes
from protocols.c37118.frame import COMMAND_BYTES, report_time
from protocols.errors import DecodeError, EncodeError

# The examples in Annex D of the standard.
DATA_ON = bytes.fromhex("AA41 0012 1E36 44856030 0F0BBFD0 0002 CE00")
DATA = bytes.fromhex(
    "AA01 0034 1E36 44853600 000041B1 0000 392B0000 E36ACE7C E36A3183 04440000 09C4 0000"
    " 42C80000 447A0000 461C4000 3C12 D43F"
)
VOLTS, AMPERES = PhasorChannel("V", scale=9.15527), PhasorChannel("I", True, 0.45776)
ANNEX_PMU = Pmu("Station A", 7734, Format.FLOAT_ANALOGS, (VOLTS, VOLTS, VOLTS, AMPERES), 60)

ALL_FLOAT = Format.FLOAT_PHASORS | Format.FLOAT_FREQUENCY
PMU = Pmu("a", 2, ALL_FLOAT, (PhasorChannel("x"), PhasorChannel("y", True)), 50)


def frame_of(kind, body):
    return Frame(kind, 1, 0, 0, 0, body)


def sent_and_read(form, phasors=(1, 1), frequency=50.0, rocof=0.0, stat=0):
    pmu = replace(PMU, format=form)
    values = np.array([phasors], complex), np.array([frequency]), np.array([rocof])
    body = encode_blocks([pmu], np.array([stat], np.uint16), *values).tobytes()
    (block,) = decode_data(frame_of(FrameType.DATA, body), Configuration((pmu,), 50))
    return block


def split(pieces, **options):
    splitter, frames = Splitter(**options), []
    for piece in pieces:
        splitter.feed(piece)
        while True:
            with suppress(DecodeError):
                if (frame := splitter.next_frame()) is None:
                    break
                frames.append(frame.encode())
    return frames


def test_the_standards_command_is_read_and_written():
    frame = decode_frame(DATA_ON)
    assert (frame.idcode, frame.soc, frame.fracsec) == (7734, 1149591600, 770000)
    assert (frame.time_quality, decode_command(frame)) == (15, Command.DATA_ON)
    assert frame.encode() == DATA_ON


def test_the_standards_data_frame_is_read():
    pmu = replace(ANNEX_PMU, analogs=("a", "b", "c"), digitals=("d",) * 16)
    (block,) = decode_data(decode_frame(DATA), Configuration((pmu,), 30))
    assert np.abs(block.phasors) == pytest.approx([134e3, 134e3, 134e3, 500], rel=1e-3)
    assert np.angle(block.phasors, deg=True) == pytest.approx([0, -120, 120, 0], abs=0.01)
    assert (block.frequency_hz, block.rocof_hz_s) == (62.5, 0)
    assert (block.analogs, block.digitals) == ((100, 1000, 10000), (0x3C12,))


def test_the_standards_phasors_are_written_to_the_byte():
    counts = np.array([[14635, -7318 - 12676j, -7318 + 12675j, 1092]])
    words = np.zeros(1, np.uint16)
    block = encode_blocks(
        [ANNEX_PMU], words, counts * ANNEX_PMU.scales, np.array([62.5]), np.zeros(1)
    )
    assert block.tobytes() == DATA[14:36]


def test_report_times_are_rounded_to_the_microsecond():
    times = [report_time(600 + k, 60) for k in (0, 1, 2, 59, 60)]
    assert times == [(10, 0), (10, 16667), (10, 33333), (10, 983333), (11, 0)]


@given(st.lists(st.integers(0, 140)))
def test_frames_are_found_however_the_stream_is_cut(cuts):
    frames = [DATA_ON, DATA, DATA, DATA_ON]
    data, cuts = b"".join(frames), sorted(cuts)
    assert split(data[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)) == frames


@pytest.mark.parametrize(
    "damage",
    [b"GET / HTTP/1.1\r\n", b"\xaa", b"\xaa\x41\xff\xff", b"\xaa\x41\0\0", DATA_ON[:9], DATA],
)
def test_damage_costs_no_later_command(damage):
    data = damage + DATA_ON
    for pieces in ([data], [bytes([byte]) for byte in data]):
        assert split(pieces, max_bytes=COMMAND_BYTES) == [DATA_ON]


def test_every_flipped_bit_is_caught():
    for bit in range(8 * len(DATA_ON)):
        with pytest.raises(DecodeError):
            decode_frame((int.from_bytes(DATA_ON) ^ 1 << bit).to_bytes(len(DATA_ON)))


def test_an_unknown_command_is_an_error():
    with pytest.raises(DecodeError, match="0x0008"):
        decode_command(decode_frame(encode_command(1, 8)))


def test_an_oversized_frame_is_refused():
    with pytest.raises(EncodeError, match="65535"):
        frame_of(FrameType.HEADER, bytes(65520)).encode()


def test_cfg3_carries_every_field():
    channel = PhasorChannel("Ток фазы А, a long name", True, 0.5, Component.NEGATIVE, 0.25)
    pmu = Pmu("变电站", 9, Format.POLAR, (channel,), 60, 3, (), (), b"g" * 16, (1, 2, 3), "M", 8, 4)
    config = Configuration((pmu, PMU), -5)
    assert decode_config(frame_of(FrameType.CFG3, encode_config(config, FrameType.CFG3))) == config


def test_names_cut_to_16_ascii_bytes_stay_distinct():
    names = ["SubstationNorth/MU01", "SubstationNorth/MU02", "é\n", "ü\0"]
    config = Configuration(tuple(replace(PMU, name=name) for name in names), 50)
    read = decode_config(frame_of(FrameType.CFG2, encode_config(config, FrameType.CFG2)))
    assert [pmu.name for pmu in read.pmus] == ["SubstationNorth/", "SubstationNort~2", "??", "??~2"]


@pytest.mark.parametrize("name", ["a", "я" * 300])
def test_entry_bytes_bounds_every_type_of_frame(name):
    pmu = replace(PMU, name=name)
    kinds = (FrameType.CFG2, FrameType.CFG3)
    sizes = [len(frame_of(k, encode_config(Configuration((pmu,), 50), k)).encode()) for k in kinds]
    assert 0 <= EMPTY_CONFIG_BYTES + entry_bytes(pmu) - max(sizes) <= 2


@pytest.mark.parametrize("kind", [FrameType.CFG2, FrameType.CFG3])
def test_a_configuration_of_the_wrong_length_is_a_decode_error(kind):
    body = encode_config(Configuration((PMU, PMU), 50), kind)
    for wrong in [body + b"\0", *(body[:length] for length in range(len(body)))]:
        with pytest.raises(DecodeError):
            decode_config(frame_of(kind, wrong))


def test_data_that_does_not_match_its_configuration_is_refused():
    with pytest.raises(DecodeError, match="does not match"):
        decode_data(decode_frame(DATA), Configuration((PMU,), 50))


@pytest.mark.parametrize(("form", "largest"), [(Format(0), 32767), (Format.POLAR, 65535)])
def test_an_integer_phasor_never_wraps_or_clips(form, largest):
    block = sent_and_read(form, (largest, -largest * 1j))
    assert (block.stat, np.abs(block.phasors)) == (0, pytest.approx([largest, largest]))
    for too_much in (largest + 1, -largest - 1, 1e30j, math.inf, math.nan):
        block = sent_and_read(form, (too_much, 5))
        assert cmath.isnan(block.phasors[0])
        assert (block.stat, block.phasors[1]) == (0xC000, 5)


@pytest.mark.parametrize("form", [ALL_FLOAT, ALL_FLOAT | Format.POLAR])
def test_a_phasor_too_large_for_a_float_is_no_value(form):
    block = sent_and_read(form, (1e39, 5), rocof=1e39)
    assert cmath.isnan(block.phasors[0]) and math.isnan(block.rocof_hz_s)
    assert (block.stat, block.phasors[1]) == (0x4000, 5)


@pytest.mark.parametrize(
    ("frequency", "rocof", "stat"),
    [(82.767, -327.67, 0), (82.768, 0, 0x4000), (50, 327.68, 0x4000), (math.nan, 0, 0x4000)],
)
def test_an_integer_frequency_never_wraps(frequency, rocof, stat):
    block = sent_and_read(Format.FLOAT_PHASORS, frequency=frequency, rocof=rocof)
    assert block.stat == stat
    for sent, read in ((frequency, block.frequency_hz), (rocof, block.rocof_hz_s)):
        assert read == pytest.approx(sent) or (stat and math.isnan(read))


def test_test_mode_outranks_a_missing_value():
    assert sent_and_read(Format(0), (math.nan, 1), math.nan, stat=0x8200).stat == 0x8200

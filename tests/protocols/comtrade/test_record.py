import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from protocols.comtrade import split_cff
from protocols.errors import DecodeError
from tests.protocols.comtrade.files import IA, START_S, STORED, VA, cff, cfg, dat, read

FORMS = ["ASCII", "BINARY", "BINARY32", "FLOAT32"]
COUNTS = st.integers(-32767, 32767)


def scaled(stored):
    return (np.array(stored, float) * [0.5, 2] + [1, 0]).T


@given(st.sampled_from(FORMS), st.lists(st.tuples(COUNTS, COUNTS), min_size=1, max_size=30))
def test_any_values_come_back_from_every_format(form, stored):
    record, warnings = read(cfg(form, rates=("1", f"1000,{len(stored)}")), dat(form, stored))
    assert_array_equal(record.values, scaled(stored))
    assert_allclose(record.times_s, np.arange(len(stored)) / 1000)
    assert (record.config.start_ns, warnings) == (START_S * 10**9, [])


@pytest.mark.parametrize("form", FORMS)
def test_a_combined_file_holds_the_same_two_files(form):
    assert split_cff(cff(form)) == (cfg(form), dat(form))


def test_a_combined_file_needs_both_sections():
    with pytest.raises(DecodeError, match="DAT section"):
        split_cff(b"--- file type: CFG ---\n" + cfg())


SAVED_AGAIN = {
    "LF": lambda text: text.replace(b"\r\n", b"\n"),
    "CR": lambda text: text.replace(b"\r\n", b"\r"),
    "blank lines": lambda text: text.replace(b"\r\n", b"\r\n \r\n"),
    "no last line end": lambda text: text.rstrip(),
    "Ctrl-Z": lambda text: text + b"\x1a",
    "padded to a block": lambda text: text.ljust(512, b"\0"),
    "spaces": lambda text: text.replace(b",", b" , "),
    "trailing commas": lambda text: text.replace(b"\r\n", b",,\r\n"),
    "byte-order mark": lambda text: text.decode().encode("utf-8-sig"),
    "UTF-16": lambda text: text.decode().encode("utf-16"),
    "lower case": lambda text: text.lower(),
}


@pytest.mark.parametrize("save", SAVED_AGAIN.values(), ids=SAVED_AGAIN)
def test_the_way_text_was_saved_changes_nothing(save):
    for files in [(save(cfg()), save(dat())), split_cff(save(cff()))]:
        record, warnings = read(*files)
        assert_array_equal(record.values, scaled(STORED))
        assert (record.config.start_ns, warnings) == (START_S * 10**9, [])


@pytest.mark.parametrize(
    ("analog", "factor"),
    [
        ("IA,A,,A,1,0,0,-32767,32767,1200,5,S", 240),
        ("IA,A,,A,1,0,0,-32767,32767,1200,5,P", 1),
        ("IA,A,,A,1,0,0,-32767,32767", 1),
        ("IA,A,,A,1.5D+1,,,,,,,", 15),
        ("IA,A,,A,1,0,0,-32767,32767,1200,5,s", 240),
    ],
)
def test_values_are_primary(analog, factor):
    record, warnings = read(cfg(analogs=(analog, VA)), dat())
    assert (record.values[0].tolist(), warnings) == ([row[0] * factor for row in STORED], [])


@pytest.mark.parametrize(
    ("form", "marker", "identity"),
    [
        ("ASCII", "", "S,R,2013"),
        ("ASCII", 99999, "S,R,1999"),
        ("ASCII", 999999, "S,R"),
        ("BINARY", -32768, "S,R,1999"),
        ("BINARY", -1, "S,R"),
        ("BINARY32", -(2**31), "S,R,2013"),
        ("FLOAT32", float("nan"), "S,R,2013"),
        ("FLOAT32", -3.402823466e38, "S,R,2013"),
    ],
)
def test_a_missing_value_is_nan_and_a_true_minus_one_is_not(form, marker, identity):
    stored = [(marker if n == 3 else 1000 + n, 3 - n) for n in range(8)]
    record, _ = read(cfg(form, identity=identity), dat(form, stored))
    assert np.argwhere(np.isnan(record.values)).tolist() == [[0, 3]]


@pytest.mark.parametrize(
    ("options", "offset_s", "warning"),
    [
        ({"identity": "S,R", "start": "02/01/24,12:00:00.000000", "tail": ()}, 0, None),
        ({"identity": "S,R", "start": "13/02/24,12:00:00"}, 12 * 86400, "day first"),
        ({"start": "02/13/2024,12:00:00"}, 12 * 86400, "month first"),
        ({"start": "2024-02-01,12:00:00.25"}, 0.25, None),
        ({"start": "1.2.2024,12:00:00,500000"}, 0.5, None),
        ({"identity": "S,R,2013", "tail": ("1", "-5h30,x", "0,0")}, 19_800, None),
        ({"identity": "S,R,2013", "tail": ("1", "CET,x")}, 0, "taken as UTC"),
        ({"start": "00/00/0000,12:00:00"}, 43_200 - START_S, "1970"),
        ({"start": ","}, -START_S, "1970"),
        ({"start": "01/02/2024,noon"}, -START_S, "1970"),
        ({"start": "01/02/2024,12:00:00:5"}, -START_S, "1970"),
        ({"start": "01/Foo/2024,12:00:00"}, 43_200 - START_S, "1970"),
        *[
            ({"start": start}, offset_s, None)
            for start, offset_s in {
                "01-Feb-2024,12:00:00.25": 0.25,
                "1 February 24,12:00": 0,
                "Thu, Feb 1st, 2024,12:00:00": 0,
                "2024/Feb/01,12:00:00": 0,
                "01 02 2024,12:00:00:250": 0.25,
                "01/02/2024,12:00:00:250000": 0.25,
                "01.02.2024,12.00.01.250000": 1.25,
                "01/02/2024,12:00:00.25 AM": 0.25 - 43_200,
                "01/02/2024,12:00:00 PM": 0,
                "01/02/2024,1:00:00 p.m.": 3600,
                "20240201,120001.25": 1.25,
                "01022024,12:00:00": 0,
                "2024-02-01T12:00:00.25Z": 0.25,
                "2024-02-01 12:00:00 UTC": 0,
                "2024-02-01,13:00:00+01:00": 0,
                "2024-02-01,06:30:00-0530": 0,
                "12:00:00.25,01/02/2024": 0.25,
                "12:00:00,01/02/2024": 0,
                '"01/02/2024","12:00:00"': 0,
            }.items()
        ],
    ],
)
def test_the_start_is_utc(options, offset_s, warning):
    record, warnings = read(cfg(**options), dat())
    assert record.config.start_ns == START_S * 10**9 + round(offset_s * 10**9)
    assert [warning in text for text in warnings] == [True] * bool(warning)


EVEN_MS, UNEVEN_MS = list(range(8)), [0, 1, 2, 4, 5, 7, 8, 9]
NO_RATE, TWO_RATES = {"rates": ("0", "0,8")}, {"rates": ("2", "1000,4", "500,8")}


def timestamps(times_ms, per_ms=1000, first=0):
    return {"stamps": [(first + time * per_ms) % 2**32 for time in times_ms]}


@pytest.mark.parametrize(
    ("of_cfg", "of_dat", "times_ms", "warning"),
    [
        ({}, {"numbers": range(8)}, EVEN_MS, None),
        ({}, {"stamps": [2**32 - 1] * 8}, EVEN_MS, None),
        ({}, timestamps(EVEN_MS, 2000), EVEN_MS, "the rates are used"),
        ({"rates": ("1", "1000,7")}, {}, EVEN_MS, "declares 7 samples and holds 8"),
        ({"rates": ("1", "1000,9999999999")}, {}, EVEN_MS, "and holds 8"),
        (NO_RATE, timestamps(UNEVEN_MS), UNEVEN_MS, None),
        ({"rates": ("0",)}, timestamps(UNEVEN_MS), UNEVEN_MS, None),
        (NO_RATE | {"tail": ("10",)}, timestamps(UNEVEN_MS, 100), UNEVEN_MS, None),
        (
            NO_RATE | {"start": "01/02/2024,12:00:00.000000000"},
            timestamps(UNEVEN_MS, 10**6, 2**32 - 3_500_000),
            UNEVEN_MS,
            None,
        ),
        (TWO_RATES, {"stamps": [0] * 8}, [0, 1, 2, 3, 5, 7, 9, 11], None),
        (TWO_RATES, timestamps(late := [0, 1, 2, 3, 4, 6, 8, 10]), late, None),
        (
            {"rates": ("2", "1000,4", "500,4")},
            {"stamps": [0] * 8},
            [0, 1, 2, 3, 5, 7, 9, 11],
            "counts of samples",
        ),
        (
            {"rates": ("1", "1000,10")},
            {"numbers": [1, 2, 3, 4, 7, 8, 9, 10]},
            [0, 1, 2, 3, 6, 7, 8, 9],
            "2 samples are absent",
        ),
    ],
)
@pytest.mark.parametrize("form", ["ASCII", "BINARY"])
def test_the_time_axis(form, of_cfg, of_dat, times_ms, warning):
    record, warnings = read(cfg(form, **of_cfg), dat(form, **of_dat))
    assert_allclose(record.times_s * 1000, times_ms)
    assert_array_equal(record.values, scaled(STORED))
    assert [warning in text for text in warnings] == [True] * bool(warning)


@pytest.mark.parametrize("rate_hz", [990, 1200, 4000])
@pytest.mark.parametrize(
    ("written", "tail"),
    [
        pytest.param(np.rint, "1", id="exact"),
        pytest.param(lambda us: us // 1000 * 1000, "1", id="rounded to 1 ms"),
        pytest.param(lambda us: np.rint(us / 10), "10", id="time multiplier"),
        pytest.param(lambda us: np.rint(us * 100), "1", id="wrong unit"),
        pytest.param(lambda us: np.rint(us) + 9e6 * (np.arange(600) == 99), "1", id="one is bad"),
        pytest.param(lambda us: np.rint(us) + 200 * (np.arange(600) % 7 == 3), "1", id="jitter"),
    ],
)
@pytest.mark.parametrize("pause_s", [0, 0.005, 2.805])
def test_a_pause_is_taken_from_the_timestamps_and_their_faults_are_not(
    rate_hz, written, tail, pause_s
):
    times_s = np.arange(600) / rate_hz + pause_s * (np.arange(600) >= 250)
    data = dat(stored=[(0, 0)] * 600, stamps=written(times_s * 1e6).astype(int).tolist())
    record, warnings = read(cfg(rates=("1", f"{rate_hz},600"), tail=(tail,)), data)
    assert_allclose(record.times_s, times_s, atol=1e-3 if pause_s else 1e-9)
    assert any("1 pause" in text for text in warnings) == bool(pause_s)


def test_a_long_text_file_keeps_every_digit_and_names_a_bad_line():
    stored = [
        (n % 999, 0.1 if n == 35_000 else 2**24 + 1 if n == 36_000 else 7) for n in range(40_000)
    ]
    config, data = cfg(rates=("1", "1000,40000")), dat(stored=stored)
    assert_array_equal(read(config, data)[0].values, scaled(stored))
    with pytest.raises(DecodeError, match=r"line 35001 .* 6 fields"):
        read(config, data.replace(b",0.1,", b",0,1,"))


def test_a_signal_with_a_multiplier_of_zero_is_missing_and_not_zero():
    record, (warning,) = read(cfg(analogs=(IA.replace("0.5", "0"), VA)), dat())
    assert (np.isnan(record.values[0]).all(), "multiplier of 0" in warning) == (True, True)


def test_a_ratio_without_p_or_s_warns():
    assert "neither P nor S" in read(cfg(analogs=("IA,A,,A,1,0,0,-9,9,600,5", VA)), dat())[1][0]


@pytest.mark.parametrize("form", FORMS)
def test_data_cut_anywhere_gives_no_wrong_value(form):
    for length in range(len(dat(form, STORED[:1])), len(dat(form)) - len("0\r\n")):
        record, warnings = read(cfg(form), dat(form)[:length])
        assert_array_equal(record.values, scaled(STORED)[:, : len(record.times_s)])
        assert warnings


def test_rows_after_a_lost_byte_are_missing_and_not_wrong():
    stored = [(n, -n) for n in range(40)]
    data = dat("BINARY", stored)
    record, warnings = read(cfg("BINARY", rates=("1", "1000,40")), data[:428] + data[429:])
    assert_array_equal(record.values[:, :30], scaled(stored[:30]))
    assert np.isnan(record.values[:, 30:]).all()
    assert any("damaged" in text for text in warnings)


def test_the_encoding_is_guessed_with_a_warning_and_can_be_set():
    config = cfg(identity="Подстанция,Relay,1999").decode().encode("cp1251")
    record, (warning,) = read(config, dat())
    assert (record.config.station, "cp1251" in warning) == ("Подстанция", True)
    record, warnings = read(config, dat(), "latin-1")
    assert (record.config.station, warnings) == ("Ïîäñòàíöèÿ", [])
    assert "not utf-8" in read(config, dat(), "utf-8")[1][0]


@pytest.mark.parametrize(
    ("config", "data", "words"),
    [
        (b"", dat(), "ends before the station"),
        (cfg()[:120], dat(), "line 7|ends before"),
        (cfg(), b"", "no whole sample"),
        (cfg("BCD"), dat(), "line 11 .* 'BCD'"),
        (cfg().replace(b"2A", b"3A"), dat(), "line 5 .* needs 10 fields"),
        (cfg().replace(b"2A", b"1A"), dat(), "count of channels"),
        (cfg(analogs=(IA.replace("0.5", "0,5"), VA)), dat(), "line 3 .* comma"),
        (cfg(analogs=(IA.replace("0.5", "nan"), VA)), dat(), "line 3 .* not a number"),
        (cfg(rates=("1", "-5,8")), dat(), "impossible"),
        (cfg(**NO_RATE), dat(stamps=[5] * 8), "row 2 is missing or does not rise"),
        (cfg(analogs=(IA,)), dat(), "line 1 .* 5 fields and not 4"),
        (cfg(), dat().replace(b"-20", b"x"), "line 3 .* 'x' is not a number"),
        (cfg(), dat() + b"9;8000;1;1;0\r\n", "line 9 .* semicolons"),
        (cfg("BINARY"), dat("BINARY32"), "does not fit"),
        (cfg("BINARY"), dat(), "does not fit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_their_cause(config, data, words):
    with pytest.raises(DecodeError, match=words):
        read(config, data)

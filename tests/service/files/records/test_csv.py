"""Waveform CSV in many spellings. Each file holds 80 A at 30 degrees, against its own time 0."""

import random
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from protocols import text_table
from protocols.errors import DecodeError
from service.files.records import LoadedRecord
from service.files.records.csv_record import read_csv_record

TIMES = np.arange(800) / 4000


def current(times, hz=50):
    return 80 * np.sqrt(2) * np.cos(2 * np.pi * hz * times + np.radians(30))


def csv(header="time,Ia", row="{t:.6f},{i:.5f}", times=TIMES, hz=50, change=str):
    """`row` may use t, ms, us, n, and i, ki, mi for the current in A, kA and mA."""
    rows = (
        row.format(t=t, ms=t * 1e3, us=t * 1e6, n=n, i=i, ki=i / 1e3, mi=i * 1e3)
        for n, (t, i) in enumerate(zip(times, current(times, hz), strict=True))
    )
    return (f"{header}\n" if header else "") + change("\n".join(rows)) + "\n"


def commas(text):
    return text.replace(".", ",")


def swapped(text):
    return text.translate(str.maketrans(".,", ",."))


def load(text, rate=None):
    warnings = []
    data = text if isinstance(text, bytes) else text.encode()
    record = read_csv_record(data, warnings.append, None, rate)
    return LoadedRecord(record, "s", warn=warnings.append).block, " ".join(warnings)


def error_a(block, hz=50):
    """How far each sample of the first channel is from the true current."""
    first = block.first_index % block.sample_rate_hz
    times = (first + np.arange(block.values.shape[1])) / block.sample_rate_hz
    return np.abs(block.values[0] - current(times, hz))


def assert_true_current(block, hz=50, tolerance_a=0.02):
    errors = error_a(block, hz)
    assert block.nominal_hz == hz
    assert block.flags is None
    assert np.isfinite(errors).mean() > 0.9
    assert np.nanmax(errors) < tolerance_a


def dated(times):
    start = datetime(2023, 11, 14, tzinfo=UTC)
    rows = zip(times.tolist(), current(times), strict=True)
    return "When,Ia\n" + "".join(
        f"{start + timedelta(seconds=t):%Y-%m-%d %H:%M:%S.%f},{i}\n" for t, i in rows
    )


READABLE = {
    "plain": csv(),
    "decimal commas": csv("t;Ia", "{t:.6f};{i:.5f}", change=commas),
    "tabs and decimal commas": csv("t\tIa", "{t:.6f}\t{i:.3f}", change=commas),
    "quoted decimal commas": csv('"t","Ia"', '"{t:.6f}"|"{i:.4f}"', change=commas).replace(
        "|", ","
    ),
    "spaces": csv("  t (s)   Ia (kA)", "  {t:.6E}  {ki: .6E}"),
    "spaces after commas": csv("t, Ia", "{t:.6f}, {i:.5f}"),
    "Fortran": csv(row="{t:.6E},{i:.6E}", change=lambda text: text.replace("E", "D")),
    "UTF-16": csv("t [µs]\tIa", "{us:.0f}\t{i:.4f}").replace("\n", "\r\n").encode("utf-16"),
    "cp1252": csv("Zeit [µs];Ia", "{us:.0f};{i:.4f}", change=commas).encode("cp1252"),
    "titles and a footer": csv("\ufeffBay 7; test\n2023\n,\nRate,4000\n\nt,Ia\n,") + "\nEnd\n",
    "a comment sign": csv("# time,Ia"),
    "trailing separators": csv("t,Ia,", "{t:.6f},{i:.5f},"),
    "an empty first column": csv(",t,Ia", ",{t:.6f},{i:.5f}"),
    "prefixes": csv("t [ms],Ia (kA)", "{ms:.3f},{ki:.8f}"),
    "units after the name": csv("time_us,Ia_mA", "{us:.0f},{mi:.1f}"),
    "units after a slash": csv("t/ms,Ia / kA", "{ms:.3f},{ki:.8f}"),
    "a row of units": csv("Time,Ia\n(ms),(kA)\n", "{ms:.3f},{ki:.8f}"),
    "a row of units above": csv("ms,kA\nTime,Ia", "{ms:.3f},{ki:.8f}"),
    "milliseconds without a unit": csv(row="{ms:.3f},{i:.5f}"),
    "microseconds without a unit": csv(row="{us:.0f},{i:.5f}"),
    "milliseconds that could be seconds": csv(
        row="{ms:.3f},{i:.5f}", times=np.arange(20000) / 25e4
    ),
    "a sample number first": csv("n,t,Ia", "{n},{t:.6f},{i:.5f}"),
    "pandas's index": csv(",time,Ia", "{n},{t:.6f},{i:.5f}"),
    "time last": csv("Ia,Time (s)", "{i:.5f},{t:.6f}"),
    "negative times": csv(times=TIMES - 0.0525),
    "times off the grid": csv(times=TIMES + 0.00011),
    "rounded times": csv(row="{t:.4f},{i:.5f}", times=np.arange(960) / 4800),
    "four significant digits": csv(row="{t:.4g},{i:.5f}", times=np.arange(960) / 4800),
    "float32 times": csv(row="{t!s},{i:.5f}", times=np.float32(TIMES).astype(float)),
    "Unix times": csv(row="170000000{t:.6f},{i:.5f}"),
    "dates": dated(TIMES),
    "English thousands": csv("t\tIa (mA)", "{t:.6f}\t{mi:,.1f}"),
    "German thousands": csv("t;Ia (mA)", "{t:.6f};{mi:,.1f}", change=swapped),
    "French thousands": csv(
        "t;Ia (mA)", "{t:.6f};{mi:_.1f}", change=lambda text: commas(text).replace("_", "\xa0")
    ),
    "full-width brackets": csv("t（ms）,Ia（kA）", "{ms:.3f},{ki:.8f}"),
    "dashes for units": csv("t (ms),Ia (kA)\n-,-", "{ms:.3f},{ki:.8f}"),
    "a column of text": csv("t,note,Ia", "{t:.6f},seen,{i:.5f}"),
    "spaces between thousands": csv("t,Ia (mA)", "{t:.6f},{mi:_.1f}").replace("_", " "),
    "a unit inside the name": csv("t,Ia (kA) bay 1", "{t:.6f},{ki:.8f}"),
    "a labelled row of units": csv("t,Ia\nUnits,kA", "{t:.6f},{ki:.8f}"),
    "units among the settings": csv("Vertical Units,kA\nGain,x1\nTIME,CH1", "{t:.6f},{ki:.8f}"),
    "a time named by its unit": csv("Rate,high\nms,Ia", "{ms:.3f},{i:.5f}"),
    "PSCAD": csv('"Domain", "Ia [kA]"', "{t:.6f}, {ki:.8f}"),
    "Keysight": csv("x-axis,1\nsecond,Ampere", "{t:+.6E},{i:+.6E}"),
    "Rigol": csv("X,CH1,Start,Increment,\nSequence,AMP,-0.05,2.5e-4", "{n},{i:.5e},", TIMES - 0.05),
    "Tektronix": csv("", ",,,{t:.6f},{i:.5f},")
    .replace(",,,", "Record Length,8e2,,", 1)
    .replace(",,,", "Vertical Units,A,,", 1),
}


@pytest.mark.parametrize("name", READABLE)
def test_each_spelling_gives_the_same_current(name):
    block, _ = load(READABLE[name])
    assert [channel.kind for channel in block.channels] == ["current"]
    assert_true_current(block)


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        (csv("Ia", "{i:.5f}"), 4000),
        (csv("Ia", "{i:.5f}", change=commas), 4000),
        (csv("sample,Ia", "{n},{i:.5f}"), 4000),
        (csv("time,Ia", "{n},{i:.5f}"), 4000),
        (csv(row="{t:.3f},{i:.5f}"), 4000),
        (csv("", "{t:.6f},{i:.5f}"), None),
    ],
    ids=range(6),
)
def test_a_file_without_usable_times_or_names_is_read_as_it_stands(text, rate):
    block, _ = load(text, rate)
    assert len(block.channels) == 1
    assert_true_current(block)


def with_line(number, text, lines=None):
    lines = (lines or csv()).split("\n")
    lines[number - 1] = text
    return "\n".join(lines)


REFUSED = {
    "no time column: give the rate": csv("Ia", "{i:.5f}"),
    "'n' counts in ones": csv("n,Ia", "{n},{i:.5f}"),
    # As milliseconds, these sample numbers would give a good 50 Hz.
    "'time' counts in ones": csv(row="{n},{i:.5f}", times=np.arange(240) / 1200, hz=60),
    "does not count in ones": csv("sample,Ia", "{n}0,{i:.5f}"),
    "fewer with thousands separators": csv("", "{t:.6f},{mi:,.1f}"),
    "line 2 may have 2 numbers": csv("Ia", "{mi:_.1f}").replace("_", " "),
    "has 4 cells and not 2: if its numbers have decimal commas": csv(change=commas),
    "may be separators or decimal commas": csv("", change=commas),
    "comma in '97,980' on line 2 may be": csv("t (us)\tIa (mA)", "{us:.0f}\t{mi:,.0f}"),
    "point in '97.980' on line 2 may be": csv("t (us);Ia", "{us:.0f};{mi:,.0f}", change=swapped),
    "comma in .* may be a decimal sign": csv("t\tIa (mA)", "{t:.6f}\t{mi:,.0f}"),
    "'9,5' on line 7 a decimal comma": with_line(7, "0.00125;9,5", csv("t;Ia", "{t};{i}")),
    "has the unit 'min'": csv("t (min),Ia"),
    "too long for seconds": csv(row="{ms:.3f},{i:.5f}", hz=16.7),
    "also has the unit 'A'": csv("t,Ia (kA)\ns,A"),
    "rounded to 0.001 s": csv(row="{t:.3f},{i:.5f}"),
    "goes back on line 802": csv(times=np.tile(TIMES, 2)),
    "rows repeat a time, first on line 3": csv(times=TIMES.repeat(2)),
    "most are over 1 ms": csv(times=np.cumsum(np.tile([0.002, 0.004, 0.0013], 30))),
    "give different times": csv("t,Ia,time,Ib", "{t:.6f},{i:.3f},{ms:.3f},0"),
    "line 4 has 'oops'": with_line(4, "0.0005,oops"),
    "line 5 has 'oops'": with_line(5, "oops,1.5"),
    "line 2 mixes words and numbers": with_line(2, "oops,1.5"),
    "line 9 has no time": with_line(9, ",1.5"),
    "line 9 has 1 cells": with_line(9, "0.00175"),
    "holds phasors": "time,stream,channel,magnitude,angle_deg\n0.02,1,1,80,30\n0.04,1,1,80,30\n",
    "no rows of numbers": "",
    "has no channel": csv("t", "{t:.6f}"),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_ambiguous_is_refused_with_its_cause(words):
    with pytest.raises(DecodeError, match=words):
        load(REFUSED[words])


def test_numbered_columns_without_times_are_not_taken_for_a_sample():
    with pytest.raises(DecodeError, match="line 1 may number the columns"):
        load(csv("0,1", "{i:.5f},{i:.5f}"), 4000)


def test_an_empty_line_without_times_is_not_taken_for_nothing():
    with pytest.raises(DecodeError, match="line 9 is empty"):
        load(with_line(9, "", csv("Ia", "{i:.5f}")), 4000)


@pytest.mark.parametrize(
    ("header", "names", "kinds"),
    [
        ("V(A),V(B),V(C)", ["V(A)", "V(B)", "V(C)"], ["unknown"] * 3),
        ("I_A,V_A,Ia_A", ["I_A", "V_A", "Ia"], ["current", "voltage", "current"]),
        ("Channel A,Ia (MA),V(out)", ["Channel A", "Ia", "V(out)"], ["unknown"] * 3),
        ("R (A),S (A),T (A)", ["R", "S", "T"], ["current"] * 3),
    ],
)
def test_a_phase_is_not_taken_for_a_unit_or_a_time(header, names, kinds):
    block, _ = load(csv(f"time,{header}", "{t:.6f},{i:.5f},{i:.5f},{i:.5f}"))
    assert [channel.name for channel in block.channels] == names
    assert [channel.kind for channel in block.channels] == kinds


@pytest.mark.parametrize(("rate", "form", "given"), [(4800, ".6f", None), (10_000, ".4f", 10_000)])
def test_an_absent_row_stays_missing_and_moves_no_other(rate, form, given):
    times = np.delete(np.arange(rate // 2) / rate, rate // 4)
    block, warnings = load(csv(row=f"{{t:{form}}},{{i:.5f}}", times=times), given)
    assert "1 rows are absent" in warnings
    assert np.isnan(block.values[0, block.sample_rate_hz // 4])
    assert_true_current(block)


def test_a_solvers_variable_and_repeated_steps_are_interpolated():
    steps = 10 ** np.random.default_rng(1).uniform(-7, -3.3, 4000)
    steps[[500, 900]] = 0
    block, warnings = load(csv(row="{t:.12f},{i:.8f}", times=np.cumsum(steps)))
    assert "2 rows repeat a time" in warnings
    assert "uneven" in warnings
    assert_true_current(block, tolerance_a=0.2)


def test_an_oscilloscopes_coarse_steps_are_not_taken_for_clipping_but_cut_tops_are():
    times = np.arange(10_000) / 50_000
    noisy = current(times) + np.random.default_rng(1).normal(0, 0.5, len(times))
    for limit_a, clipped in ((200, False), (90, True)):
        steps = np.rint(noisy.clip(-limit_a, limit_a) / 1.2) * 1.2
        rows = "".join(f"{t:.6f},{i:.1f}\n" for t, i in zip(times, steps, strict=True))
        assert ("clipped" in load(f"t,Ia\n{rows}")[1]) == clipped


@pytest.mark.parametrize("seed", range(40))
def test_any_mix_of_spellings_gives_the_same_current(seed, monkeypatch):
    rng = random.Random(seed)
    monkeypatch.setattr(text_table, "_CHUNK_CHARACTERS", rng.choice([1000, 1 << 19]))
    hz, rate = rng.choice([50, 60]), rng.choice([1200, 3840, 4000, 4096, 4800, 10_000, 15_360])
    times = (np.arange(rate // 4) + rng.choice([0, -rate // 10, 0.37, 3 * rate])) / rate
    separator = rng.choice([",", ";", "\t", "   "])
    time = rng.choice([("t", "{t:.6f}"), ("t [ms]", "{ms:.4f}"), ("Time (us)", "{us:.1f}")])
    value = rng.choice([("Ia", "{i:.4f}"), ("Ia (kA)", "{ki:.6e}"), ("Ia [mA]", "{mi:.1f}")])
    quote = rng.choice(["{}", '"{}"']).format
    header, row = (separator.join(map(quote, cells)) for cells in zip(time, value, strict=True))
    header = rng.choice(["", "Test 3, bay 7\n\n"]) + header + rng.choice(["", "\n"])
    text = csv(header, row, times, hz, rng.choice([str, commas]) if separator != "," else str)
    text = text.replace("\n", rng.choice(["\n", "\r\n", "\r", "\r\r\n"]))
    block, _ = load(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    assert_true_current(block, hz, tolerance_a=0.05)

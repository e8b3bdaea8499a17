"""The records of shared/data, against the figures of its README and the `comtrade` package."""

import json
from functools import cache

import comtrade
import numpy as np
import pytest

from service.files.records import load_record, map_to_9_2le


@pytest.fixture(scope="module")
def load(shared_data):
    @cache
    def load(stem):
        warnings = []
        (path,) = (shared_data / "comtrade").glob(f"{stem}*.cf[gf]")
        return load_record(path, warn=warnings.append), warnings, path

    return load


def grid_times_s(loaded):
    block = loaded.block
    first_ns = block.first_index * 10**9 // block.sample_rate_hz - loaded.record.config.start_ns
    return first_ns / 1e9 + np.arange(block.values.shape[1]) / block.sample_rate_hz


@pytest.mark.parametrize(
    ("stem", "samples", "nominal_hz", "start", "warnings"),
    [
        ("xtz", 3077, 50, "2023-05-12T19:45:25.603838", ["gb18030", "too slowly"]),
        ("strathmore", 11001, 50, "2017-03-31T22:01:11.125094", []),
        ("c60", 1360, 50, "2012-04-06T06:42:59.391076", []),
        ("pnnl", 40001, 60, "2023-04-09T21:23:00.000000", ["header says 50 Hz"]),
        ("rtds", 8000, 50, "2019-04-09T12:45:20.196000", []),
        ("newosc", 1000, 50, "2011-10-20T14:24:20.391000", ["cp866", "units"]),
        ("sel421", 1200, 50, "2023-06-22T23:39:20.962206", ["lacks 1200 values"]),
        ("tracking", 5316, 50, "2017-05-25T08:13:16.587000", ["cp1251"]),
        ("sepam", 2400, 50, "2014-12-04T07:01:48.813000", ["declares 2399", "near 79 Hz"]),
        ("ritm", 202, 50, "2010-02-22T21:41:29.659551", []),
        ("oita", 7200, 60, "2023-07-27T00:19:53.156666", []),
        ("keating", 2048, 60, "2015-11-18T05:33:03.765333", []),
        ("sample_2013_ascii", 40, 60, "2011-01-12T11:25:30.075011", []),
        ("sample_2013_latin1", 40, 60, "2011-01-12T11:25:30.750110", ["cp1252"]),
        ("sample_2013_float32", 301, 50, "2021-02-17T17:37:12.422969", ["rates", "0 Hz", "slowly"]),
    ],
)
def test_each_record_is_read_with_no_option(load, stem, samples, nominal_hz, start, warnings):
    loaded, said, _ = load(stem)
    facts = json.loads(json.dumps(loaded.facts(), allow_nan=False))
    assert (facts["recorded_samples"], facts["start"]) == (samples, f"{start}Z")
    assert loaded.block.nominal_hz == nominal_hz
    assert all(words in text for words, text in zip(warnings, said, strict=True))


@pytest.mark.parametrize(
    ("stem", "channel", "span_s", "rms"),
    [
        ("xtz", 33, (0.2095, 0.248), 20.36),
        ("xtz", 33, (1.3375, 1.37), 20.60),
        ("strathmore", 3, (0.971, 1.018), 2125),
        ("c60", 2, (0.461, 0.515), 0.7935),
        ("pnnl", 8, (0.1522, 0.25), 10_614),
        ("rtds", 6, (0.6, 0.72), 1121),
        ("newosc", 4, (0.078, 0.155), 2.794),
        ("sel421", 1, (0.08, 0.178), 12.01),
    ],
)
def test_the_fault_current_on_the_grid(load, stem, channel, span_s, rms):
    loaded, _, path = load(stem)
    fields = path.read_bytes().splitlines()[1 + channel].split(b",")
    ratio = float(fields[10]) / float(fields[11]) if fields[-1].strip() == b"S" else 1
    times_s = grid_times_s(loaded) - span_s[0]
    inside = (times_s >= 0.003) & (times_s <= span_s[1] - span_s[0])
    angle = 2 * np.pi * loaded.block.nominal_hz * times_s[inside]
    values, fits = loaded.block.values[channel - 1, inside], []
    for time_constant_s in np.geomspace(0.005, 5, 40):
        terms = [np.cos(angle), np.sin(angle), np.exp(-times_s[inside] / time_constant_s), angle**0]
        fits.append(np.linalg.lstsq(np.transpose(terms), values)[:2])
    fit, _ = min(fits, key=lambda solved: solved[1])
    assert np.hypot(*fit[:2]) / np.sqrt(2) == pytest.approx(rms * ratio, rel=0.005)
    assert loaded.block.channels[channel - 1].kind == "current"


def test_stretches_of_envelopes_are_missing_and_the_waveforms_are_not(load):
    loaded, _, _ = load("xtz")
    times_s, known = grid_times_s(loaded), ~np.isnan(loaded.block.values)
    assert known[:, (times_s < 0.399) | (abs(times_s - 1.35) < 0.228)].all()
    assert not known[:, (abs(times_s - 0.76) < 0.359) | (times_s > 1.581)].any()


@pytest.mark.parametrize(
    ("stem", "encoding"),
    [
        *[(stem, "utf-8") for stem in ("strathmore", "c60", "rtds", "sel421", "oita", "keating")],
        ("sample_2013_ascii", "utf-8"),
        ("sample_2013_float32", "utf-8"),
        ("sample_2013_latin1", "latin-1"),
    ],
)
def test_the_comtrade_package_reads_the_same(load, stem, encoding):
    loaded, _, path = load(stem)
    options = {"use_double_precision": True, "ignore_warnings": True, "encoding": encoding}
    theirs = comtrade.load(str(path), **options)
    assert [a.name for a in loaded.record.config.analogs] == theirs.analog_channel_ids
    ratios = [
        [c.primary / c.secondary if c.pors in "Ss" else 1] for c in theirs.cfg.analog_channels
    ]
    np.testing.assert_allclose(loaded.record.values, np.array(theirs.analog) * ratios, rtol=1e-9)
    np.testing.assert_allclose(loaded.record.times_s, theirs.time, atol=1e-9)


@pytest.mark.parametrize(
    ("stem", "currents", "voltages"),
    [
        ("c60", ["F1-IA", "F2-IB", "F3-IC", "F4-IG"], ["F5-VA", "F6-VB", "F7-VC", "F8-VN"]),
        ("newosc", ["Ia", "Ib", "Ic", None], ["Ua", "Ub", "Uc", None]),
        ("rtds", ["ArtA", "ArtB", "ArtC", None], ["S1) 1", "S1) 2", "S1) 3", None]),
        ("sepam", ["I1", "I2", "I3", None], [None] * 4),
    ],
)
def test_the_default_mapping(load, stem, currents, voltages):
    assert list(map_to_9_2le(load(stem)[0].block, {})[1].values()) == currents + voltages


def test_the_faulted_bay_is_mapped_among_eight(load):
    block = load("xtz")[0].block
    assert map_to_9_2le(block, {})[1]["Ia"] == block.channels[32].name

"""Clipping, pauses and block edges, from a record's files to the grid."""

import numpy as np
import pytest

from service.files.records import load, load_record, map_to_9_2le
from service.model import Quality
from service.replay.inputs import of_record
from tests.protocols.comtrade.files import START_S, cfg, dat

FULL_SCALE = 32_767


def cosine(times_s):
    return np.cos(2 * np.pi * 50.1 * times_s + 0.5)


def with_fault(times_s, peak):
    """A third of `peak`, but for three cycles from a zero crossing near 0.1 s."""
    cycles = 50.1 * times_s + 0.5 / (2 * np.pi)
    return cosine(times_s) * np.where((cycles > 5.25) & (cycles < 8.25), peak, peak / 3)


def grid_times_s(block):
    first = block.first_index - START_S * block.sample_rate_hz
    return (first + np.arange(block.values.shape[1])) / block.sample_rate_hz


@pytest.fixture
def save(tmp_path):
    def save(stored, rate_hz, form="BINARY", limits=(-FULL_SCALE, FULL_SCALE), times_s=None):
        stored = stored if form == "FLOAT32" else np.rint(stored).astype(int)
        analogs = [f"IA,A,,A,1,0,0,{limits[0]},{limits[1]},1,1,P"]
        times_s = np.arange(len(stored)) / rate_hz if times_s is None else times_s
        stamps = np.rint(times_s * 1e6).astype(int).tolist()
        rates = ("1", f"{rate_hz},{len(stored)}")
        (tmp_path / "r.cfg").write_bytes(cfg(form, analogs=analogs, rates=rates))
        (tmp_path / "r.dat").write_bytes(dat(form, stored[:, None].tolist(), stamps=stamps))
        return tmp_path / "r.cfg"

    return save


@pytest.mark.parametrize("rate_hz", [1000, 1500, 4000, 30_000])
@pytest.mark.parametrize(
    ("form", "level", "declared"),
    [
        ("BINARY", FULL_SCALE, FULL_SCALE),
        ("BINARY", FULL_SCALE, 0),
        ("ASCII", 2047, 2047),
        ("ASCII", 2047, 99_999),
        ("BINARY32", 2**31 - 1, 0),
        ("FLOAT32", 12.3, 12.3),
    ],
)
def test_every_grid_sample_that_clipping_changes_is_flagged(save, rate_hz, form, level, declared):
    wave, warnings = with_fault(np.arange(rate_hz * 3 // 10) / rate_hz, 1.3 * level), []
    true = load_record(save(wave, rate_hz, "FLOAT32", (0, 0)), warn=pytest.fail).block
    path = save(wave.clip(-level, level), rate_hz, form, (-declared, declared))
    block = load_record(path, warn=warnings.append).block
    changed = np.abs(block.values - true.values) > 1e-3 * level
    assert changed.any()
    assert (block.flags[changed] == Quality.CLIPPED).all()
    assert not block.flags[0, abs(grid_times_s(block) - 0.133) > 0.04].any()
    assert "clipped samples, in 'IA'" in warnings[0]
    assert np.isnan(map_to_9_2le(block, {})[0][0, changed[0]]).all()


def test_clipping_of_two_samples_a_peak_is_flagged(save):
    wave = 1.12 * FULL_SCALE * cosine(np.arange(180) / 600)
    path = save(wave.clip(-FULL_SCALE, FULL_SCALE), 600)
    assert load_record(path, warn=lambda _: None).block.flags.any()


@pytest.mark.parametrize("rate_hz", [600, 1000, 4000, 50_000])
@pytest.mark.parametrize("peak", [20, 500, FULL_SCALE])
@pytest.mark.parametrize(
    "shape",
    [
        pytest.param(cosine, id="off nominal"),
        pytest.param(lambda t: np.cos(100 * np.pi * t), id="the same peak in each cycle"),
        pytest.param(
            lambda t: np.cos(100 * np.pi * t) - 0.03 * np.cos(500 * np.pi * t), id="fifth"
        ),
        pytest.param(lambda t: cosine(t).clip(0), id="resting at zero"),
        pytest.param(lambda t: t * 0 + 1, id="DC"),
    ],
)
def test_a_range_that_is_just_the_peak_is_not_clipping(save, rate_hz, peak, shape):
    wave = shape(np.arange(rate_hz // 5) / rate_hz)
    stored = np.rint(wave / wave.max() * peak)
    path = save(stored, rate_hz, limits=(stored.min(), stored.max()))
    assert load_record(path, warn=pytest.fail).block.flags is None


def test_replay_sends_clipped_samples_as_invalid(save):
    stored = np.rint(with_fault(np.arange(1200) / 4000, 40_000)).clip(-FULL_SCALE, FULL_SCALE)
    replay, _ = of_record(save(stored, 4000), {}, lambda _: None)
    (batch,) = replay.batches()
    frames = batch.rows(np.arange(len(batch)), int(batch.lengths[0]))
    validity_of_ia = frames[:, -64 + 7] & 3
    np.testing.assert_array_equal(validity_of_ia != 0, abs(stored) == FULL_SCALE)


def test_samples_after_a_pause_keep_their_time_and_the_pause_has_none(save):
    times_s = np.arange(480) / 1200 + 2.8053 * (np.arange(480) >= 240)
    path = save(30_000 * cosine(times_s), 1200, times_s=times_s)
    block = load_record(path, warn=lambda _: None).block
    grid_s, known = grid_times_s(block), ~np.isnan(block.values[0])
    assert known[(grid_s < 0.198) | (grid_s > 3.007)].all()
    assert not known[(grid_s > 0.2) & (grid_s < 3.005)].any()
    assert np.nanmax(abs(block.values[0] / 30_000 - cosine(grid_s))) < 1e-3


@pytest.mark.parametrize("rate_hz", [1500, 4000, 30_000])
def test_the_length_of_the_blocks_changes_nothing(save, monkeypatch, rate_hz):
    wave = with_fault(np.arange(rate_hz * 3 // 10) / rate_hz, 40_000).clip(-FULL_SCALE, FULL_SCALE)
    wave[len(wave) * 3 // 4] = -32_768
    loaded = load_record(save(wave, rate_hz), warn=lambda _: None)
    (whole,) = loaded.blocks()
    monkeypatch.setattr(load, "_BLOCK_VALUES", 1)
    monkeypatch.setattr(load, "_ONE_BLOCK_VALUES", 1)
    assert len(list(loaded.blocks())) == 4
    np.testing.assert_allclose(loaded.block.values, whole.values, rtol=0, atol=1e-9)
    np.testing.assert_array_equal(loaded.block.flags, whole.flags)


def test_trimming_leaves_out_only_the_samples_that_the_filter_cannot_give(save):
    loaded = load_record(save(9000 * cosine(np.arange(9000) / 30_000), 30_000), warn=pytest.fail)
    (trimmed,) = loaded.blocks(trim_ends=True)
    assert trimmed.first_index == START_S * 4000 + 13
    np.testing.assert_array_equal(
        trimmed.values, loaded.block.values[:, ~np.isnan(loaded.block.values[0])]
    )

"""`svpmu.estimate(svpmu.read(file)[name])` is the command's CSV."""

import numpy as np
import pytest

import svpmu
from protocols.capture import PcapWriter
from tests.support.streams import PHASORS, merged, sv

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def saved(path, *batches):
    with path.open("wb") as file:
        PcapWriter(file).write(merged(*batches))
    return path


def assert_equals_the_command(cli, path, flags=(), reading=None, **options):
    """Returns the reasons that were seen."""
    flags = [*flags, *(f"--{key}={value}" for key, value in options.items())]
    by_stream = {}
    for row in cli("estimate", path, "--quality", *flags).rows():
        by_stream.setdefault(row["stream"], {}).setdefault(row["channel"], []).append(row)
    waves, seen = svpmu.read(path, **(reading or {})), set()
    assert waves.keys() == by_stream.keys()
    for name, by_channel in by_stream.items():
        found = svpmu.estimate(waves[name], **options)
        for channel, rows in by_channel.items():
            cells = {key: [row[key] for row in rows] for key in rows[0]}

            def numbers(key, cells=cells):
                return np.array([float(cell or "nan") for cell in cells[key]])

            phasors = numbers("magnitude") * np.exp(1j * np.radians(numbers("angle_deg")))
            np.testing.assert_allclose(found[channel], phasors, rtol=1e-7, atol=1e-9)
            np.testing.assert_allclose(found.time_s, numbers("time"), rtol=0, atol=1e-6)
            np.testing.assert_allclose(found.frequency_hz, numbers("frequency_hz"), rtol=1e-8)
            np.testing.assert_allclose(found.rocof_hz_s, numbers("rocof_hz_s"), 1e-7, 1e-7)
            np.testing.assert_allclose(found.error_bound[channel], numbers("error_bound"), 1e-2)
            np.testing.assert_array_equal(found.valid[channel], numbers("valid"))
            np.testing.assert_array_equal(found.saturated[channel], numbers("saturated"))
            np.testing.assert_array_equal(found.synchronised, numbers("synchronised"))
            reasons = np.where(found.valid[channel], "", cells["reason"])
            assert list(found.reason[channel]) == list(reasons)
            seen |= set(reasons)
    return seen - {""}


def through_an_array(wave):
    return svpmu.Waveforms(
        wave.samples,
        sample_rate_hz=wave.sample_rate_hz,
        channels=wave.channels,
        nominal_hz=wave.nominal_hz,
        start_s=wave.time_s[0] % 1,
    )


def assert_nothing_becomes_valid_through_an_array(wave):
    direct, again = svpmu.estimate(wave), svpmu.estimate(through_an_array(wave))
    times_s = np.round(direct.time_s - wave.time_s[0] // 1, 4)
    _, first, second = np.intersect1d(times_s, again.time_s.round(4), return_indices=True)
    assert len(first) > 2
    for channel in wave:
        assert not (again.valid[channel][second] & ~direct.valid[channel][first]).any(), channel


@pytest.mark.parametrize("options", [{}, {"estimator": "lu:k=8", "rate": 25}])
def test_streams_with_gaps_bad_quality_and_a_restart_equal_the_command(cli, tmp_path, options):
    n = np.arange(5000)
    path = saved(
        tmp_path / "in.pcap",
        sv(np.delete(n, [*range(900, 950), 2000]), hz=50.3),
        sv(
            n, sv_id="MU02", quality=(n // 100 == 7)[:, None] * (np.arange(8) == 1), synch=n // 2500
        ),
        sv(np.r_[n, n + 4000 * 90], sv_id="MU03"),
        sv(np.arange(6000), sv_id="MU04", rate=4800, hz=60, gain=1e-6),
    )
    assert assert_equals_the_command(cli, path, **options) >= {"missing", "invalid"}


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("frozen_vb.pcap", "frozen"),
        ("clipped.cfg", "clipped"),
        ("rail_16_7_hz.pcap", "off_nominal"),
        ("pauses.cfg", "missing"),
    ],
)
def test_what_the_command_withholds_is_withheld(cli, shared_data, name, reason):
    path = shared_data / "field" / name
    assert reason in assert_equals_the_command(cli, path)
    for wave in svpmu.read(path).values():
        assert_nothing_becomes_valid_through_an_array(wave)


def test_an_unconfirmed_layout_gives_neither_phasors_nor_samples(cli, shared_data):
    path, scl = shared_data / "field/conf_rev_2.pcap", shared_data / "scl/rapid61850_LEx2.scd"
    assert assert_equals_the_command(cli, path, ["--scl", scl], {"scl": scl}) == {"conf_rev"}
    with pytest.warns(UserWarning, match="conf_rev"):
        (wave,) = svpmu.read(path, scl=scl).values()
    assert np.isnan(wave.samples).all()


def test_an_unconfirmed_rate_gives_neither_phasors_nor_samples(cli, tmp_path):
    n = np.arange(100, 1500)
    path = saved(tmp_path / "in.pcap", sv(n, gain=0, arrival_s=n / 700))
    assert assert_equals_the_command(cli, path) == {"sample_rate"}
    with pytest.warns(UserWarning, match="give the true rate with sample_rate_hz"):
        assert np.isnan(svpmu.read(path)["MU01"].samples).all()


def test_a_channel_cut_out_after_it_froze_stays_invalid(shared_data):
    (wave,) = svpmu.read(shared_data / "field/frozen_vb.pcap").values()
    assert np.isnan(wave["Vb"][-400:]).all() and np.isfinite(wave["Va"]).all()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("keating_60hz_30707.cfg", {}),
        ("pnnl_atp_slg_float32.cfg", {"estimator": "aghasi", "rate": 60}),
        ("strathmore_275kv.cfg", {"estimator": "lu:k=5", "rate": 25}),
    ],
)
def test_real_records_equal_the_command(cli, shared_data, name, options):
    assert_equals_the_command(cli, shared_data / "comtrade" / name, **options)


@pytest.mark.parametrize("saturation", ["correct", "flag"])
def test_a_saturated_fault_equals_the_command(cli, tmp_path, saturation):
    assert cli("synth", "saturation", "--seconds", 0.25, "-o", tmp_path / "in.pcap").status == 0
    assert_equals_the_command(cli, tmp_path / "in.pcap", saturation=saturation)


@pytest.mark.parametrize("name", ["wave.csv", "record.zip"])
def test_csv_and_zip_equal_the_command(cli, shared_data, name):
    assert_equals_the_command(cli, shared_data / "field" / name)


def test_a_csv_without_times_takes_any_rate(tmp_path):
    x = np.sqrt(2) * np.cos(2 * np.pi * 50 * np.arange(1500) / 7812.5)
    np.savetxt(tmp_path / "in.csv", x, header="Ia (kA)", comments="")
    wave = svpmu.read(tmp_path / "in.csv", sample_rate_hz=7812.5)["in"]
    np.testing.assert_allclose(svpmu.estimate(wave)["Ia"], 1000, rtol=1e-4)


def test_config_applies_and_the_environment_does_not(cli, tmp_path, monkeypatch):
    path, config = saved(tmp_path / "in.pcap", sv(np.arange(4400))), tmp_path / "bay.toml"
    config.write_text(
        'rate = 25\n[[streams]]\nid = "MU01"\nchannels.Ia = {name = "Red", estimator = "dft"}\n'
    )
    assert_equals_the_command(cli, path, ["--config", config], {"config": config})
    config.write_text('[[streams]]\nid = "MU1"\n')
    with pytest.warns(UserWarning, match="config lists none of the file's streams: MU01"):
        svpmu.read(path, config=config)
    monkeypatch.setenv("SVPMU_RATE", "10")
    assert len(svpmu.estimate(svpmu.read(path)["MU01"]).time_s) > 50


def test_samples_are_primary_values_in_place_and_outlive_their_file(tmp_path):
    path = saved(tmp_path / "in.pcap", sv(np.r_[0:4400, 6000:8400]))
    wave = svpmu.read(path)["MU01"]
    path.unlink()
    expected = np.sqrt(2) * (PHASORS[0] * np.exp(2j * np.pi * np.arange(8400) / 80)).real
    expected[4400:6000] = np.nan
    np.testing.assert_allclose(wave["Ia"], expected, atol=1e-3)
    assert np.nanmean(svpmu.estimate(wave)["Va"]) == pytest.approx(PHASORS[4], rel=1e-5)


@pytest.mark.parametrize("reference", ["fit", "truth"])
def test_compare_gives_the_scores_of_the_command(cli, shared_data, tmp_path, reference):
    path = shared_data / "comtrade/pnnl_atp_slg_float32.cfg"
    if reference == "truth":
        cli("synth", "saturation", "--seconds", 0.2, "-o", path := tmp_path / "in.pcap")
    expected = cli("compare", path, "-e", "robust-p", "-e", "dft", "--json").json()["estimators"]
    (wave,) = svpmu.read(path).values()
    scores = svpmu.compare(wave, ["robust-p", "dft"])
    assert list(scores) == [row["estimator"] for row in expected]
    assert {case["reference"] for case in scores.cases} == {reference}
    for row in expected:
        own = scores[row["estimator"]]
        assert own["worst_tve_percent"] == pytest.approx(row["worst_tve_percent"], rel=1e-3)


@pytest.mark.parametrize(
    ("content", "message"), [(None, "No such file"), (b"", "in.pcap"), (bytes(500), "in.pcap")]
)
def test_a_file_that_cannot_be_read_is_named(tmp_path, content, message):
    if content is not None:
        (tmp_path / "in.pcap").write_bytes(content)
    with pytest.raises(svpmu.Error, match=message):
        svpmu.read(tmp_path / "in.pcap")

import gzip
import json
import subprocess

import numpy as np
import pytest

from protocols.capture import PcapWriter
from tests.support.normal_60hz import check_means
from tests.support.streams import sv
from tests.support.tools import SVPMU, svpmu

HEADER = "time,stream,channel,estimator,magnitude,angle_deg,frequency_hz,rocof_hz_s,valid"


def saved(path, batch):
    with path.open("wb") as file:
        PcapWriter(file).write(batch)
    return path


@pytest.fixture
def capture(tmp_path):
    return saved(tmp_path / "in.pcap", sv(np.arange(5000)))


@pytest.mark.parametrize("estimator", ["robust-p", "aghasi", "dft", "p-class"])
def test_the_real_capture_gives_its_reference_values(cli, shared_data, estimator):
    result = cli("estimate", shared_data / "sv/normal_60hz.pcap", "--estimator", estimator)
    assert (result.out.partition("\n")[0], result.err) == (HEADER, "")
    check_means(
        lambda c: np.transpose([result.column(n, channel=c) for n in ("magnitude", "angle_deg")])
    )
    assert {(row["stream"], row["valid"]) for row in result.rows()} == {("4001", "1")}
    assert np.nanmean(result.column("frequency_hz")) == pytest.approx(60, abs=1e-4)


def test_twelve_channels_stay_counts_with_neutral_names(cli, shared_data):
    result = cli("estimate", shared_data / "sv/12ch_50hz.pcap")
    assert {row["channel"] for row in result.rows()} == {f"ch{n}" for n in range(1, 13)}
    np.testing.assert_allclose(result.column("magnitude", channel="ch7"), 1_800_000, rtol=1e-5)
    np.testing.assert_allclose(result.column("magnitude", channel="ch8"), 6_350_799, rtol=1e-5)


def test_a_slow_capture_gets_its_rate_from_the_signal(cli, shared_data):
    result = cli("estimate", shared_data / "sv/slow_4000.pcap")
    np.testing.assert_allclose(result.column("magnitude", channel="Va"), 707.1, rtol=5e-4)
    np.testing.assert_allclose(result.column("frequency_hz")[14:-14], 50, atol=1e-3)


def test_validity_reaches_the_valid_column(cli, shared_data):
    path = shared_data / "sv/validity_0123.pcap"
    rows = cli("estimate", path, "--estimator", "dft", "--rate", "sample").rows()
    assert [(row["valid"], bool(row["magnitude"])) for row in rows[:4]] == [("1", True)] + [
        ("0", False)
    ] * 3


def test_a_record_keeps_its_names_and_gives_its_fault_current(cli, shared_data):
    path = shared_data / "comtrade/pnnl_atp_slg_float32.cfg"
    stream = cli("inspect", path, "--json").json()["streams"][0]
    assert (stream["nominal_hz"], stream["sample_rate_hz"]) == (60, 100_000)
    result = cli("estimate", path)
    assert list(dict.fromkeys(row["channel"] for row in result.rows())) == stream["channels"]
    assert result.column("magnitude", channel=stream["channels"][7])[11] == pytest.approx(
        10_614, rel=0.01
    )


def test_a_record_is_resampled_for_a_rate_that_its_own_cannot_give(cli, shared_data):
    result = cli("estimate", shared_data / "comtrade/strathmore_275kv.cfg", "--rate", "30")
    times_s = result.column("time", channel="LINE ULA")
    np.testing.assert_allclose(np.diff(times_s), 1 / 30, atol=2e-6)


def test_a_record_far_from_its_nominal_frequency_has_no_valid_row(cli, shared_data):
    result = cli("estimate", shared_data / "comtrade/sepam_rev1997.cfg")
    assert {row["valid"] for row in result.rows()} == {"0"}
    assert "79 Hz" in result.err


def test_each_estimator_has_a_row_wherever_its_own_window_is_full(cli, capture):
    both = ("--estimator", "dft", "--estimator", "Robust-P")
    result = cli("estimate", capture, *both, "--rate", "sample", "--channel", "ia")
    assert len(result.rows(estimator="dft")) == 5000 - 79
    assert len(result.rows(estimator="robust-p")) == 5000 - 158
    assert result.rows(estimator="dft")[0]["time"] == "1700000000.010000"


def test_a_synthetic_fault_matches_its_truth_and_shows_its_offset(cli, tmp_path):
    path, plot = tmp_path / "fault.pcap", tmp_path / "plot.png"
    assert cli("synth", "fault", "-o", path, "--set", "time_constant_s=0.03").status == 0
    true_a = json.loads((tmp_path / "fault.truth.json").read_text())["segments"][1]["magnitudes"][0]
    both = ("--estimator", "dft", "--estimator", "aghasi")
    result = cli("estimate", path, *both, "--channel", "Ia", "--offsets", "--plot", plot)
    at = {"time": "1700000000.120000"}
    assert result.column("magnitude", estimator="aghasi", **at) == pytest.approx(true_a, rel=1e-4)
    assert result.column("time_constant_s", estimator="aghasi", **at) == pytest.approx(
        0.03, rel=1e-3
    )
    # The offset that keeps the current continuous at inception, 20 ms on.
    step_a = 2**0.5 * (1000 * np.sin(np.radians(-20)) - true_a * np.sin(np.radians(-85)))
    offset_a = result.column("dc_offset", estimator="aghasi", **at)
    assert offset_a == pytest.approx(step_a * np.exp(-0.02 / 0.03), rel=1e-3)
    assert result.rows(estimator="dft", **at)[0]["dc_offset"] == ""
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_hostile_sv_id_stays_one_cell_that_no_spreadsheet_runs(cli, tmp_path):
    path = saved(tmp_path / "in.pcap", sv(np.arange(400), sv_id='=cmd|"a",%s\n\x01'))
    assert {row["stream"] for row in cli("estimate", path).rows()} == {'\'=cmd|"a",%s\\n\\x01'}
    assert "\x01" not in cli("inspect", path).out


def test_gzip_on_standard_input_gives_what_the_file_gives(cli, capture, tmp_path):
    piped = svpmu("estimate", "-", input=gzip.compress(capture.read_bytes()), text=False)
    assert cli("estimate", capture, "-o", tmp_path / "out.csv").out == ""
    assert piped.stdout == (tmp_path / "out.csv").read_bytes() != b""


def test_a_capture_cut_short_gives_what_is_whole_and_a_warning(cli, capture):
    capture.write_bytes(capture.read_bytes()[:-50])
    result = cli("estimate", capture, "--channel", "Va")
    assert (len(result.rows()), "cut short" in result.err) == (61, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.pcap"], "nowhere.pcap: No such file"),
        ([__file__], "not a pcap or pcapng capture"),
        (["{}", "--estimator", "fft"], "--estimator: unknown estimator 'fft'"),
        (["{}", "--rate", "fast"], "--rate: give a whole number"),
        (["{}", "--nominal", "400"], "--nominal: it should be 50 or 60"),
        (["{}", "--channel", "Ix"], "no channel 'Ix': choose from Ia, Ib"),
        (["{}", "--config", "nowhere.toml"], "nowhere.toml: No such file"),
        (["{}", "--output", "{}"], "is an input"),
        (["{}", "--plot", "plot.doc"], "ends in .png"),
    ],
)
def test_a_mistake_gives_one_message_and_status_2(cli, capture, arguments, message):
    result = cli("estimate", *(argument.format(capture) for argument in arguments))
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err


def test_a_capture_too_short_says_so_and_leaves_the_output_alone(cli, shared_data, tmp_path):
    (output := tmp_path / "out.csv").write_text("earlier")
    result = cli("estimate", shared_data / "sv/20streams_5asdu.pcap", "-o", output)
    assert (result.status, output.read_text()) == (2, "earlier")
    assert "too short to estimate" in result.err


def test_a_records_other_file_is_not_overwritten(cli, capture, tmp_path):
    (data := tmp_path / "fault.DAT").write_text("samples")
    assert (cli("estimate", capture, "-o", data).status, data.read_text()) == (2, "samples")


@pytest.mark.parametrize(("listed", "warning"), [("mu01", "letter case"), ("B", "lists none")])
def test_settings_that_match_no_stream_give_a_warning(cli, capture, tmp_path, listed, warning):
    (config := tmp_path / "c.toml").write_text(f'[[streams]]\nid = "{listed}"')
    assert warning in cli("estimate", capture, "--config", config).err


def test_a_reader_that_leaves_early_is_no_failure(capture):
    command = [*SVPMU, "estimate", capture, "--rate", "sample"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)

import json

import pytest

from estimators.evaluation import scenarios
from protocols.capture import PcapWriter
from service.cli.app import run
from service.tools.synth.frames import frames_of


@pytest.fixture
def compare(capsys):
    def compared(*arguments, status=0):
        assert run(["compare", *map(str, arguments)]) == status
        return capsys.readouterr()

    return compared


def by_estimator(output, key="estimators"):
    return {row["estimator"]: row for row in json.loads(output.out)[key]}


def test_the_fault_sets_give_every_measure_for_each_estimator_once(compare):
    rows = by_estimator(compare("-e", "aghasi", "-e", "HALF-DFT", "-e", "Aghasi", "--json"))
    assert list(rows) == ["aghasi", "half-dft"]
    assert rows["aghasi"]["clean_tve_percent"] < 1e-6
    assert rows["aghasi"]["field_tve_percent"] == pytest.approx(5.3, rel=0.05)
    assert rows["aghasi"]["settling_ms"] == pytest.approx(20, abs=0.3)
    assert rows["aghasi"]["window_samples"] == 81
    assert rows["half-dft"]["settling_ms"] is None
    assert rows["half-dft"]["overshoot_percent"] > 100
    assert rows["half-dft"]["cost_us"] > 0


def test_a_scenario_takes_settings_and_its_report_has_the_five_plots(compare, tmp_path):
    scenario = "line-fault:system=lu,fault_type=ab,position=0.7,seconds=0.3"
    output = compare("--scenario", scenario, "-e", "aghasi", "-e", "dft", "-o", tmp_path / "r.html")
    assert "against the true phasor" in output.out
    assert [line.split()[1] for line in output.out.splitlines() if scenario in line] == ["Ia", "Ib"]
    html = (tmp_path / "r.html").read_text("utf-8")
    assert html.count("<img") == 5
    assert f"loop AB in the scenario {scenario}" in html


def test_an_estimator_that_cannot_serve_the_sampling_is_left_out_with_a_warning(compare):
    output = compare("-e", "sardari", "-e", "dft", "--samples-per-cycle", 16, "--json")
    assert list(by_estimator(output)) == ["dft"]
    assert "try sardari:m=7" in output.err


def test_records_are_compared_against_their_fit_and_a_bad_one_loses_nothing_else(
    compare, shared_data, tmp_path
):
    record = shared_data / "comtrade" / "newosc_1991_binary_cp866"
    (tmp_path / "broken.cff").write_text("not a record")
    files = [tmp_path / "broken.cff", record.with_suffix(".cfg"), record.with_suffix(".dat")]
    output = compare(*files, "-e", "aghasi", "-e", "dft", "--channel", "Ia", "--json", status=2)
    assert "broken.cff" in output.err
    aghasi, dft = json.loads(output.out)["cases"]
    assert (aghasi["kind"], aghasi["reference"]) == ("transient", "fit")
    assert aghasi["start_s"] == pytest.approx(0.078, abs=0.005)
    assert aghasi["worst_tve_percent"] < 1 < 10 < dft["worst_tve_percent"]


def test_a_chosen_voltage_is_judged_during_the_fault_and_plotted(compare, shared_data, tmp_path):
    record = shared_data / "comtrade" / "newosc_1991_binary_cp866.cfg"
    output = compare(record, "--channel", "Ua", "-e", "dft", "--json", "-o", tmp_path / "r.html")
    assert by_estimator(output, "cases")["dft"]["start_s"] == pytest.approx(0.078, abs=0.005)
    assert f"{record.name}, Ua, from 0.08" in (tmp_path / "r.html").read_text("utf-8")


def test_a_capture_with_no_fault_is_compared_on_its_steady_signal(compare, shared_data):
    capture = shared_data / "sv" / "normal_60hz.pcap"
    row = by_estimator(compare(capture, "--channel", "Va", "-e", "dft", "--json"), "cases")["dft"]
    assert (row["kind"], row["channel"]) == ("steady", "Va")
    assert row["worst_tve_percent"] < 0.1


def test_the_reach_table_shows_the_dft_overreaching(compare):
    output = compare("--reach", "-e", "dft", "--samples-per-cycle", 16)
    rows = {line.split()[0]: line.split() for line in output.out.splitlines() if line}
    assert rows["50"][2:4] == ["trip", "66"]
    assert rows["90"][2] == "hold" and int(rows["90"][3]) > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-e fft", "unknown estimator 'fft'"),
        ("-e guo:harmonic=3", "only the fundamental"),
        ("-e lu:k=3", "choose k from"),
        ("--nominal 55", "50 or 60"),
        ("--channel Ia", "give one"),
        ("-o report.pdf", "ends in .html"),
        ("absent.cfg", "absent.cfg"),
        ("absent.pcap", "absent.pcap"),
        ("a.cfg --scenario fault", "not both"),
        ("--scenario quake", "choose from steady"),
        ("--scenario fault:tau=1", "no setting 'tau': choose from"),
        ("--scenario fault:seconds=long", "seconds must be a number"),
        ("--scenario line-fault:reverse=maybe", "true or false"),
        ("--scenario steady:current_a=0", "nothing to compare on"),
    ],
)
def test_a_mistake_gets_one_message_and_no_table(compare, arguments, message):
    output = compare(*arguments.split(), status=2)
    assert message in output.err
    assert not output.out


def test_a_captured_fault_scores_as_its_scenario_does_against_the_truth(compare, tmp_path):
    waveform = scenarios.decaying_dc(seconds=1.2, inception_s=1.05)
    with (tmp_path / "fault.pcap").open("wb") as file:
        PcapWriter(file).write(frames_of(waveform, sv_id="MU01", start_s=1_700_000_000))
    options = ("--channel", "Ia", "-e", "aghasi", "-e", "dft", "--json")
    fitted = by_estimator(compare(tmp_path / "fault.pcap", *options), "cases")
    true = by_estimator(compare("--scenario", "fault", *options), "cases")
    assert fitted["dft"]["start_s"] == pytest.approx(1.05, abs=0.002)
    assert fitted["aghasi"]["worst_tve_percent"] < 0.05
    assert fitted["dft"]["worst_tve_percent"] == pytest.approx(
        true["dft"]["worst_tve_percent"], rel=0.05
    )

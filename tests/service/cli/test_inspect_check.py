"""`svpmu inspect` for commissioning: headers, timing, and the comparison with an SCL file."""

import json
import threading

import numpy as np
import pytest

from protocols.frames import FrameBatch
from service.net.ethernet import Sender
from service.replay.encode import frames_of_samples
from tests.protocols.scl.files import scl
from tests.support.link import sv_frame, tagged
from tests.support.netns import namespace
from tests.support.streams import merged, sv
from tests.support.three_phase import START_S, samples, write

SAMPLES = np.arange(3600, 4400)
ADDRESS = {"destination": "01:0c:cd:04:00:1f", "appid": 0x401F, "vlans": (26,)}
STATION = scl().replace(
    "</Address>", '<P type="VLAN-ID">01A</P><P type="VLAN-PRIORITY">4</P></Address>'
)


def unit(positions=SAMPLES, frame=(), **changes):
    """By default, just what STATION describes."""
    options = {"sv_id": "Süd0", "channels": 3, "conf_rev": 3, "asdus": 2, "dat_set": "MU/LLN0$Set"}
    return sv(positions, frame=ADDRESS | dict(frame), **options | changes)


def at_priority_6(batch):
    return FrameBatch.of([f[:14] + b"\xc0" + f[15:] for f in batch], batch.arrival_ns)


@pytest.fixture
def station(tmp_path):
    (tmp_path / "a.scd").write_text(STATION, "utf-8")
    return tmp_path / "a.scd"


@pytest.fixture
def inspect(cli, tmp_path):
    def inspect(batch, *options):
        return cli("inspect", write(tmp_path / "a.pcap", batch), *options)

    return inspect


def differing(result):
    (stream,) = json.loads(result.out)["check"]["streams"]
    return {f["name"]: (f["expected"], f["seen"]) for f in stream["fields"] if not f["same"]}


def test_frames_as_described_pass_in_every_field(inspect, station):
    result = inspect(unit(), "--scl", station, "--check", "--json")
    assert (result.status, differing(result)) == (0, {})
    assert "No differences from the SCL file." in inspect(unit(), "--scl", station, "--check").out


@pytest.mark.parametrize(
    ("name", "batch", "expected", "seen"),
    [
        ("address", unit(frame={"destination": "01:0c:cd:04:00:20"}), "00:1f", "00:20"),
        ("APPID", unit(frame={"appid": 0x4020}), "0x401f", "0x4020"),
        ("VLAN", unit(frame={"vlans": (5,)}), "26 (0x01a)", "5"),
        ("VLAN", unit(frame={"vlans": ()}), "26 (0x01a)", "untagged"),
        ("VLAN", merged(unit(), unit(SAMPLES[-2:], {"vlans": (27,)})), "(0x01a)", "27 (0x01b)"),
        ("priority", at_priority_6(unit()), "4", "6"),
        ("confRev", unit(conf_rev=4), "3", "4"),
        ("rate", unit(SAMPLES + 800, rate=4800), "4000/s", "4800/s"),
        ("rate", unit(np.arange(4000), rate=12_800), "4000/s", "12800/s"),
        ("ASDUs", unit(asdus=1), "2", "1"),
        ("data set size", unit(channels=8), "(3 channels)", "(8 channels)"),
        ("datSet", unit(dat_set="MU/LLN0$Other"), "Set", "Other"),
        ("simulate bit", unit(frame={"simulated": True}), "clear", "set"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_difference_is_named_and_gives_status_1(inspect, station, name, batch, expected, seen):
    result = inspect(batch, "--scl", station, "--check", "--json")
    assert (result.status, json.loads(result.out)["check"]["differences"]) == (1, 1)
    found = differing(result)[name]
    assert found[0].endswith(expected)
    assert found[1].endswith(seen)


def test_a_rate_that_the_capture_cannot_show_is_not_taken_from_the_scl_file(inspect, station):
    result = inspect(unit(SAMPLES[:4]), "--scl", station, "--check", "--json")
    assert (result.status, differing(result)["rate"]) == (0, ("4000/s or 4800/s", None))


def test_missing_and_unexpected_streams_are_listed(inspect, station):
    station.write_text(scl(blocks=2), "utf-8")
    second_sender = unit(frame={"source": "02:00:00:00:00:02", "appid": 1})
    result = inspect(
        merged(second_sender, unit(), unit(sv_id="X\x1b")), "--scl", station, "--check"
    )
    assert result.status == 1
    assert "missing: Süd1 (IED IED, control block CB1)" in result.out
    assert "unexpected: Süd0 (from 02:00:00:00:00:02" in result.out
    assert "unexpected: X\\x1b (" in result.out
    assert "3 differences" in result.out


def test_headers_spacing_and_delay_are_shown_without_an_scl_file(inspect):
    positions = np.delete(SAMPLES, np.s_[100:110])
    delay_s = 0.002 + 20e-6 * (positions % 2)
    options = {"dat_set": "MU/LLN0$Set", "gm_identity": bytes(range(8)), "frame": ADDRESS}
    lans = merged(*(sv(positions, delay_s=delay_s + late_s, **options) for late_s in (0, 5e-6)))
    (found,) = inspect(lans, "--json").json()["streams"]
    assert (found["dat_set"], found["vlans"]) == ("MU/LLN0$Set", [{"id": 26, "priority": 4}])
    spacing_s = {"mean": 250e-6, "std": 20e-6, "min": 230e-6, "max": 270e-6}
    assert found["frame_spacing_s"] == pytest.approx(spacing_s, abs=1e-7)
    delays_s = {"mean": 2010e-6, "std": 10e-6, "min": 2000e-6, "max": 2020e-6}
    assert found["delay_s"] == pytest.approx(delays_s, abs=1e-7)
    text = "VLAN 26 at priority 4, datSet MU/LLN0$Set, ASDUs a frame: 1, grandmaster 00:01:02"
    assert text in inspect(lans).out


@pytest.mark.parametrize("changes", [{"synch": 0}, {"counter": SAMPLES + 30_000}])
def test_a_sender_whose_counter_does_not_tell_the_time_has_no_delay(inspect, changes):
    assert inspect(sv(SAMPLES, **changes), "--json").json()["streams"][0]["delay_s"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "either a file or --interface"),
        (["a.pcap", "--interface", "x"], "either a file or --interface"),
        (["a.pcap", "--check"], "add --scl FILE"),
        (["a.cfg", "--check", "--scl", "a.scd"], "needs a capture"),
        (["a.pcap", "--seconds", "1"], "--seconds is for --interface"),
        (["--interface", "x", "--seconds", "nan"], "--seconds must be"),
    ],
)
def test_options_that_do_not_go_together_are_refused(cli, arguments, message):
    result = cli("inspect", *arguments)
    assert (result.status, message in result.err) == (2, True)


def test_an_interface_is_checked_as_a_capture_is_with_its_vlan(cli, station):
    frame = tagged(sv_frame("Süd0", asdus=2, data_bytes=24), bytes.fromhex("8100a01a"))
    arguments = ("inspect", "--interface", "rx0", "--seconds", 0.3, "--scl", station, "--check")
    with namespace() as net, net.entered():
        net.veth("tx0", "rx0")
        silent, done = cli(*arguments), threading.Event()
        with Sender("tx0") as sender:

            def send():
                while not done.wait(0.002):
                    sender.send(FrameBatch.of([frame]))

            thread = threading.Thread(target=send)
            thread.start()
            try:
                heard = cli(*arguments, "--json")
            finally:
                done.set()
                thread.join()
    assert (silent.status, "missing: Süd0" in silent.out) == (1, True)
    assert "VLAN" not in differing(heard)
    assert differing(heard)["priority"] == ("4", "5")


def test_miswiring_is_pointed_out_in_words(inspect):
    values = samples(START_S * 4000, 800)[[0, 2, 1, 3, 4, 5, 6, 7]]
    values[5] *= -1
    text = inspect(frames_of_samples(values, 4000, START_S * 4000, sv_id="MU01")).out
    assert "Ia, Ib, Ic: reversed phase rotation" in text
    assert "Vb: reversed polarity" in text

import socket
import subprocess

import pytest

from protocols.frames import FrameBatch
from service.errors import UserError
from service.net.ethernet import Receiver, Sender
from tests.support.link import HSR, VLAN, collect, sv_frame, tagged
from tests.support.tools import require, wait_for

FRAMES = [sv_frame(smp_cnt=n, asdus=1 + n % 3) for n in range(1000)]


def test_a_plain_socket_gets_the_bytes_that_were_sent(net):
    frames = [*FRAMES[:5], tagged(FRAMES[0], HSR)]
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as plain, Sender("tx0") as sender:
        plain.settimeout(30)
        for frame in frames:
            plain.bind(("rx0", int.from_bytes(frame[12:14])))
            assert sender.send(FrameBatch.of([frame])) == 1
            assert plain.recv(2000) == frame


def test_tshark_sees_the_tag_and_the_stream(net):
    fields = ["-T", "fields", "-e", "vlan.id", "-e", "sv.svID", "-e", "sv.smpCnt"]
    command = [require("tshark"), "-i", "rx0", "-c", "1", "-f", "ether[0] = 1", *fields]
    batch = FrameBatch.of([tagged(sv_frame("MU07", 42), VLAN)])
    tshark = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    with Sender("tx0") as sender:
        wait_for(lambda: sender.send(batch) and tshark.poll() is not None, "tshark", 90)
    assert tshark.communicate()[0].split() == ["5", "MU07", "42"]


def test_batches_of_any_size_keep_their_order(net):
    batch = FrameBatch.of(FRAMES)
    with Receiver("rx0") as receiver, Sender("tx0") as sender:
        parts = [slice(0, 0), slice(0, 1), slice(1, 200), slice(200, 1000)]
        assert [sender.send(batch.select(part)) for part in parts] == [0, 1, 199, 800]
        assert collect(receiver, 1000) == FRAMES


def test_a_frame_that_the_interface_cannot_carry_loses_only_itself(net, caplog):
    longest = FRAMES[1].ljust(1514, b"\1")
    with Receiver("rx0") as receiver, Sender("tx0") as sender:
        assert sender.send(FrameBatch.of([FRAMES[0], longest + bytes(5), b"runt", longest])) == 2
        assert collect(receiver, 2) == [FRAMES[0], longest]
    assert "MTU" in caplog.text


def test_it_waits_for_a_slow_interface(net):
    shaper = ["tbf", "rate", "20mbit", "burst", "5000", "limit", "1000000"]
    net.run(require("tc"), "qdisc", "add", "dev", "tx0", "root", *shaper)
    with Receiver("rx0") as receiver, Sender("tx0") as sender:
        assert sender.send(FrameBatch.of(FRAMES)) == 1000
        assert sorted(collect(receiver, 1000)) == sorted(FRAMES)


def test_an_interface_that_stalls_does_not_hang_the_sender(net, caplog):
    shaper = ["tbf", "rate", "8bit", "burst", "5000", "limit", "1000000"]
    net.run(require("tc"), "qdisc", "add", "dev", "tx0", "root", *shaper)
    with Sender("tx0") as sender:
        assert sender.send(FrameBatch.of(FRAMES)) < 1000
        assert "taken nothing" in caplog.text
        net.run(require("tc"), "qdisc", "delete", "dev", "tx0", "root")
        with Receiver("rx0") as receiver:
            assert sender.send(FrameBatch.of(FRAMES)) == 1000
            assert collect(receiver, 1000) == FRAMES


@pytest.mark.parametrize("outage", ["down", "removed"])
def test_frames_of_an_outage_are_counted_out_and_never_sent_late(net, outage, caplog):
    with Sender("tx0") as sender:
        assert sender.send(FrameBatch.of(FRAMES[:7])) == 7
        net.ip("link", *(["set", "tx0", "down"] if outage == "down" else ["delete", "tx0"]))
        assert sender.send(FrameBatch.of(FRAMES)) == 0
        assert outage in caplog.text
        if outage == "down":
            net.up("tx0", "rx0")
        else:
            net.veth("tx0", "rx0")
        with Receiver("rx0") as receiver:
            assert sender.send(FrameBatch.of(FRAMES[500:])) == 500
            assert collect(receiver, 500) == FRAMES[500:]


def test_an_interface_that_is_down_is_refused_with_the_remedy(net):
    net.ip("link", "set", "tx0", "down")
    with pytest.raises(UserError, match="ip link set tx0 up"):
        Sender("tx0")

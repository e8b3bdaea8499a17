from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from service.cli.app import run
from tests.support.c37_rig import PHASORS, Rig, free_udp_port, stream
from tests.support.tools import free_port, wait_for

A, B = stream("MU01", 101), stream("MU\x1b02", 102)


def listen(rig, *arguments, step=lambda: [A], **report):
    """Runs the command while reports keep coming, 10 for each second of their time."""
    with ThreadPoolExecutor(1) as pool:
        done, ks = (
            pool.submit(run, ["listen", "--timeout", "30", *map(str, arguments)]),
            count(0, 5),
        )
        wait_for(lambda: rig.offer(step(), next(ks), **report) or done.done())
        return done.result()


@pytest.mark.parametrize("udp", [False, True])
def test_listen_prints_the_phasors_and_leaves_no_subscription_behind(capsys, udp):
    udp_port = free_udp_port()
    with Rig([A], udp_port=udp_port) as rig:
        where = [f"127.0.0.1:{udp_port}", "--udp"] if udp else [f"127.0.0.1:{rig.port}"]
        spoilt = [*PHASORS[:2], float("nan")]
        assert listen(rig, *where, "--idcode", 101, "--count", 2, phasors=spoilt, synch=0) == 0
        wait_for(lambda: rig.sink.clients == 0)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert len(lines) == 8
    assert lines[4].startswith("2023-11-14T22:13:")
    assert lines[4].endswith(
        ".000000Z MU01 (IDCODE 101) 50.1250 Hz -0.250 Hz/s STAT 0x61f0: PMU error, unsynchronised"
    )
    assert lines[5:] == ["Ia 1234.500 A -30.00 deg", "Vb 133000.000 V 179.00 deg", "V1 - V - deg"]


def test_listen_follows_a_change_of_layout(capsys):
    printed = []

    def grow():
        printed.append(capsys.readouterr().out)
        streams = [A, B] if any(printed) else [A]
        rig.configure(streams)
        return streams

    with Rig([A]) as rig:
        assert listen(rig, f"127.0.0.1:{rig.port}", "--all", "--count", 20, step=grow) == 0
    text = "".join(printed) + capsys.readouterr().out
    assert "MU?02 (IDCODE 102)" in text
    assert text.count("MU01") == 20


@pytest.mark.parametrize(
    ("streams", "settings", "arguments", "advice"),
    [
        ([A], {}, ["--idcode", "7"], "check --idcode (7)"),
        ([], {}, [], "has no streams"),
        ([A], {}, [], "no data came"),
        ([A], {"allow": ["127.0.0.2"]}, [], "allow-list"),
    ],
)
def test_silence_is_explained(capsys, streams, settings, arguments, advice):
    with Rig(streams, **settings) as rig:
        assert run(["listen", f"127.0.0.1:{rig.port}", "--timeout", "1", *arguments]) == 2
    assert advice in capsys.readouterr().err


@pytest.mark.parametrize(
    "address", ["", ":1", "127.0.0.1:x", "127.0.0.1:99999", "tcp://127.0.0.1:1", "a..b:1", "[::1"]
)
def test_a_wrong_address_is_one_clear_error(capsys, address):
    assert run(["listen", address]) == 2
    assert "is not HOST:PORT" in capsys.readouterr().err


def test_a_closed_port_is_one_clear_error(capsys):
    assert run(["listen", f"127.0.0.1:{free_port()}"]) == 2
    assert "Connection refused" in capsys.readouterr().err

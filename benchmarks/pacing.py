"""How evenly `replay --to iface:` spaces its frames, against tcpreplay, as tshark times them."""

import subprocess
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray

from benchmarks.captures import write_capture
from benchmarks.live import veth
from benchmarks.table import Row, main
from tests.support.processes import Process
from tests.support.tools import SVPMU, require, wait_for

SPACING_US, MOST_EXTRA_US = 250, 25
"""Ours may stray from the spacing by a tenth of it more than tcpreplay does."""
_TURNS, _RANKS = 3, (50, 99)


def rows(seconds: int = 4) -> Iterator[Row]:
    with TemporaryDirectory() as folder, veth(None) as (sending, receiving):
        frames = write_capture(capture := Path(folder, "one.pcap"), 1, seconds)
        senders = (
            [*SVPMU, "replay", str(capture), "--to", f"iface:{sending}"],
            [require("tcpreplay"), "--quiet", "--intf1", sending, str(capture)],
        )
        turns = [
            [
                np.percentile(_errors_us(sender, receiving, frames, Path(folder)), _RANKS)
                for sender in senders
            ]
            for _ in range(_TURNS)
        ]
    for rank, our_us, their_us in zip(_RANKS, *np.median(turns, axis=0), strict=True):
        yield Row(
            f"Error in the frames' spacing of {SPACING_US} µs, p{rank}",
            f"at most {MOST_EXTRA_US} µs over tcpreplay's",
            f"{our_us:.1f} µs against {their_us:.1f}",
            bool(our_us <= their_us + MOST_EXTRA_US),
        )


def _errors_us(sender: list[str], receiving: str, frames: int, folder: Path) -> NDArray[np.float64]:
    """How far each gap between two received frames is from the right spacing."""
    (seen := folder / "seen.pcapng").unlink(missing_ok=True)
    only_sampled_values = "ether proto 0x88ba or vlan"
    listen = [require("dumpcap"), "-q", "-i", receiving, "-f", only_sampled_values]
    with Process([*listen, "-c", frames, "-w", seen]) as dumpcap:
        wait_for(seen.exists, "dumpcap")
        subprocess.run(sender, capture_output=True, check=True)
        dumpcap.process.wait(10)
    gaps = [require("tshark"), "-r", str(seen), "-T", "fields", "-e", "frame.time_delta"]
    gaps_s = np.array(subprocess.run(gaps, capture_output=True, check=True).stdout.split(), float)
    return np.abs(1e6 * gaps_s[1:] - SPACING_US)


if __name__ == "__main__":
    main(rows)

"""Turns the link layers that carry Sampled Values into plain Ethernet frames."""

from collections.abc import Callable

import numpy as np

from protocols.capture.window import put_rows
from protocols.frames import FrameBatch, Ints

ETHERNET = 1
_ETHERNET_HEADER_BYTES = 14
# Linux "any" captures, SLL and SLL2: header size, and where the source and the EtherType are.
_COOKED = {113: (16, 6, 14), 276: (20, 12, 0)}
SUPPORTED = (ETHERNET, *_COOKED)


def unsupported(link_type: int) -> str:
    return (
        f"link type {link_type} does not hold Ethernet frames: "
        'capture on an Ethernet interface, or on "any"'
    )


def to_ethernet(batch: FrameBatch, link_types: Ints | int) -> None:
    """Rewrites cooked headers in place. They hold no destination, which becomes all zeros."""
    for link_type, (header_bytes, source, ethertype) in _COOKED.items():
        if not np.any(link_types == link_type):
            continue
        cooked = link_types == link_type
        batch.lengths[cooked & (batch.lengths < header_bytes)] = 0
        which = np.flatnonzero(cooked & (batch.lengths > 0))
        if not len(which):
            continue
        old = batch.rows(which, header_bytes)
        new = np.zeros((len(which), _ETHERNET_HEADER_BYTES), np.uint8)
        new[:, 6:12] = old[:, source : source + 6]
        new[:, 12:] = old[:, ethertype : ethertype + 2]
        batch.offsets[which] += header_bytes - _ETHERNET_HEADER_BYTES
        batch.lengths[which] -= header_bytes - _ETHERNET_HEADER_BYTES
        put_rows(batch.data, batch.offsets[which], new)


def check_snap_length(captured: Ints, original: Ints, warn: Callable[[str], None]) -> None:
    if (captured < original).any():
        warn(
            "the capture's snap length is too small, so frames lack their ends and their samples "
            "may be lost: capture again with no limit (tcpdump -s 0)"
        )

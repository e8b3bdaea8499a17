"""Opens and binds AF_PACKET sockets, and says what to do when that fails."""

import errno
import mmap
import socket
import struct
import sys
from typing import NamedTuple

from service.errors import UserError

SOL_PACKET = 263
EVERY_PROTOCOL, NO_PROTOCOL = 0x0003, 0

_ETHERNET_HARDWARE = (1, 772)  # ARPHRD_ETHER, and ARPHRD_LOOPBACK, which has the same header
_MAX_NAME_BYTES = 15
_SIOCGIFFLAGS, _SIOCGIFMTU, _SIOCGIFINDEX = 0x8913, 0x8921, 0x8933
_PACKET_VERSION, _TPACKET_V2 = 10, 1
_PACKET_STATISTICS, _STATISTICS = 6, struct.Struct("II")
_IFF_UP, _IFF_RUNNING = 0x01, 0x40
_ELSEWHERE = "Captures and MQTT input work without it."


class Counts(NamedTuple):
    offered: int
    """Frames that passed the socket's filter."""
    dropped: int
    """Those of them for which it had no room."""


def open_socket(interface: str) -> socket.socket:
    """A raw socket on `interface` that receives nothing yet."""
    if sys.platform != "linux":
        raise UserError(f"interface {interface}: raw Ethernet needs Linux. {_ELSEWHERE}")
    try:
        sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, NO_PROTOCOL)
    except PermissionError:
        raise UserError(
            f"interface {interface}: raw Ethernet needs the capability CAP_NET_RAW. Run as root, "
            "or grant it: AmbientCapabilities=CAP_NET_RAW in a systemd unit, or "
            f"--network host --cap-add NET_RAW for a container. {_ELSEWHERE}"
        ) from None
    except OSError as error:
        raise UserError(
            f"interface {interface}: this system gives no raw Ethernet socket ({error.strerror}). "
            f"Allow the address family AF_PACKET. {_ELSEWHERE}"
        ) from None
    # Python would cut a long name short, and so might bind another interface.
    named = interface.isprintable() and len(interface.encode()) <= _MAX_NAME_BYTES
    if not (named and bind(sock, interface, NO_PROTOCOL)):
        problem = f"there is no interface {interface!r}"
    elif sock.getsockname()[3] not in _ETHERNET_HARDWARE:
        problem = f"interface {interface} does not carry Ethernet"
    else:
        return sock
    sock.close()
    known = [name for _, name in socket.if_nameindex()]
    raise UserError(
        f"{problem}. This host has: {', '.join(known)}. "
        "A container sees the host's interfaces only with --network host."
    )


def bind(sock: socket.socket, interface: str, protocol: int) -> bool:
    """Returns False if there is no such interface."""
    try:
        sock.bind((interface, protocol))
    except OSError as error:
        if error.errno != errno.ENODEV:
            raise
        return False
    return True


def map_ring(
    sock: socket.socket, direction: int, block_bytes: int, blocks: int, slot_bytes: int
) -> mmap.mmap:
    """Gives the socket a TPACKET_V2 ring. `direction` is the socket option that asks for it."""
    slots = block_bytes // slot_bytes * blocks
    sock.setsockopt(SOL_PACKET, _PACKET_VERSION, _TPACKET_V2)
    sock.setsockopt(
        SOL_PACKET, direction, struct.pack("4I", block_bytes, blocks, slot_bytes, slots)
    )
    return mmap.mmap(sock.fileno(), block_bytes * blocks)


def take_counts(sock: socket.socket) -> Counts:
    """The counts since the last call."""
    answer = sock.getsockopt(SOL_PACKET, _PACKET_STATISTICS, _STATISTICS.size)
    return Counts(*_STATISTICS.unpack(answer))


def interface_index(sock: socket.socket, interface: str) -> int:
    return _ask(sock, interface, _SIOCGIFINDEX, "i")


def mtu(sock: socket.socket, interface: str) -> int:
    return _ask(sock, interface, _SIOCGIFMTU, "i")


def is_up(sock: socket.socket, interface: str) -> bool:
    return bool(_ask(sock, interface, _SIOCGIFFLAGS, "H") & _IFF_UP)


def has_link(sock: socket.socket, interface: str) -> bool:
    return bool(_ask(sock, interface, _SIOCGIFFLAGS, "H") & _IFF_RUNNING)


def is_unbound(sock: socket.socket) -> bool:
    """Whether the socket's interface was removed. A new one of that name needs a new `bind`."""
    return not sock.getsockname()[0]


def went_down(sock: socket.socket) -> bool:
    """Also clears the socket's pending error, which would keep the socket readable for ever."""
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == errno.ENETDOWN


def _ask(sock: socket.socket, interface: str, question: int, answer_format: str) -> int:
    import fcntl  # Windows has none.

    answer = fcntl.ioctl(sock, question, struct.pack("16s24x", interface.encode()))
    return int(struct.unpack_from(f"16x{answer_format}", answer)[0])

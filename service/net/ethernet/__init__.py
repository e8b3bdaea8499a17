"""Raw Ethernet, in and out. It imports anywhere; opening an interface needs Linux."""

from service.net.ethernet.receiver import Receiver
from service.net.ethernet.sender import Sender

__all__ = ["Receiver", "Sender"]

"""Raw Ethernet, in and out. It imports anywhere; opening an interface needs Linux."""

from service.link.receiver import Receiver
from service.link.sender import Sender

__all__ = ["Receiver", "Sender"]

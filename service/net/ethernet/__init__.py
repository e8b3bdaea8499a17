"""Raw Ethernet, in and out. Importing works on any system; opening an interface needs Linux."""

from service.net.ethernet.receiver import Receiver
from service.net.ethernet.sender import Sender

__all__ = ["Receiver", "Sender"]

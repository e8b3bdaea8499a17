"""Packet captures: pcap and pcapng in, pcap out."""

from protocols.capture.pcap import PcapWriter
from protocols.capture.reader import looks_like_capture, read_capture
from protocols.capture.traffic import holds_c37118

__all__ = ["PcapWriter", "holds_c37118", "looks_like_capture", "read_capture"]

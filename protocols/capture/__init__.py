"""Packet captures: pcap and pcapng in, pcap out."""

from protocols.capture.pcap import PcapWriter
from protocols.capture.reader import looks_like_capture, read_capture

__all__ = ["PcapWriter", "looks_like_capture", "read_capture"]

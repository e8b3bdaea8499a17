"""IEEE C37.118.2-2011 frames: bytes to values and back."""

from protocols.c37118.config import decode_config, encode_config
from protocols.c37118.data import Block, decode_data, encode_blocks
from protocols.c37118.frame import (
    Command,
    Frame,
    FrameType,
    Splitter,
    decode_command,
    decode_frame,
    encode_command,
)
from protocols.c37118.model import Component, Configuration, Format, PhasorChannel, Pmu

__all__ = [
    "Block",
    "Command",
    "Component",
    "Configuration",
    "Format",
    "Frame",
    "FrameType",
    "PhasorChannel",
    "Pmu",
    "Splitter",
    "decode_command",
    "decode_config",
    "decode_data",
    "decode_frame",
    "encode_blocks",
    "encode_command",
    "encode_config",
]

"""Assembles classic BPF, as the kernel's Documentation/networking/filter.rst describes it.

The machine has an accumulator A, an index X and 16 words of memory. Jumps only go forward, and a
load past the end of the frame drops the frame.
"""

import ctypes
import socket
import struct
from enum import IntEnum

_SO_ATTACH_FILTER = 26
_INSTRUCTION = struct.Struct("HBBI")


class Op(IntEnum):
    """K is the instruction's constant."""

    LOAD = 0x00
    LOAD_WORD_AT_K = 0x20
    LOAD_HALF_AT_X_PLUS_K = 0x48
    LOAD_BYTE_AT_X_PLUS_K = 0x50
    LOAD_MEMORY = 0x60
    LOAD_FRAME_LENGTH = 0x80
    LOAD_X = 0x01
    LOAD_X_MEMORY = 0x61
    LOAD_X_FRAME_LENGTH = 0x81
    STORE = 0x02
    STORE_X = 0x03
    ADD_X = 0x0C
    MULTIPLY = 0x24
    SHIFT_RIGHT = 0x74
    MODULO = 0x94
    A_TO_X = 0x07
    JUMP = 0x05
    IF_EQUAL = 0x15
    IF_ABOVE = 0x25
    IF_ABOVE_X = 0x2D
    RETURN = 0x06


class Label:
    """A place in a program, known once `Program.place` has been given it."""

    position: int


class Program:
    def __init__(self) -> None:
        self._instructions: list[tuple[Op, Label | int, Label | int, Label | int]] = []

    def emit(self, op: Op, k: Label | int = 0, yes: Label | int = 0, no: Label | int = 0) -> None:
        """`yes` and `no` are a label, or how many instructions to skip: 255 at most."""
        self._instructions.append((op, yes, no, k))

    def place(self, label: Label) -> None:
        label.position = len(self._instructions)

    def assemble(self) -> bytes:
        return b"".join(
            _INSTRUCTION.pack(
                op, *(a.position - after if isinstance(a, Label) else a for a in rest)
            )
            for after, (op, *rest) in enumerate(self._instructions, start=1)
        )


def attach(sock: socket.socket, code: bytes) -> None:
    buffer = ctypes.create_string_buffer(code)
    program = struct.pack("HP", len(code) // _INSTRUCTION.size, ctypes.addressof(buffer))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)

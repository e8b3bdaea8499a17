"""Seeded damage, of the kinds that break parsers."""

import re

_BYTES = [b"\0", b"\x7f", b"\x80", b"\x81", b"\xff", b"\xff" * 4, bytes(4), b",", b"\n", b'"']
_NUMBERS = b"0 -1 1 2 1e308 -1e308 1e-320 1e-7 nan inf 99999 65536 4294967296 0.5".split()


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randint(0, len(data))
        match rng.randrange(7):
            case 0:
                del data[at : at + rng.choice([1, 2, 16, len(data)])]
            case 1:
                data[at:at] = rng.choice([*_BYTES, data[at : at + rng.randrange(64)]])
            case 2:
                new = rng.choice(_BYTES)
                data[at : at + len(new)] = new
            case 3 | 4 if numbers := list(re.finditer(rb"-?\d[\d.]*", bytes(data))):
                data[slice(*rng.choice(numbers).span())] = rng.choice([b"", *_NUMBERS])
            case _:
                data[at : at + 1] = rng.randbytes(1)
    return bytes(data)

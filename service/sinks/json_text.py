"""JSON in which every float has a point, so that no reader takes a measurement for an integer.

A database such as InfluxDB fixes a field's type at the first write: after `50`, it refuses `50.01`.
"""

import json
import re

import numpy as np
import orjson

from estimators.base import Floats

_DIGITS = 9
_DECADES = 10.0 ** np.arange(-280, _DIGITS)
_TO_WHOLE = np.array([float(f"1e{power}") for power in range(_DIGITS + 280, -1, -1)])
"""By the number of `_DECADES` that a value reaches: the factor that makes its digits whole."""
_BARE_EXPONENT = re.compile(rb"e(?<=[\[,:-]\de)")
_STRING_OR_BARE_EXPONENT = re.compile(rb'("(?:[^"\\]|\\.)*")|(?<=[\[,:-]\d)e')


def encode(value: object) -> bytes:
    """Compact, strict JSON. NaN and infinity become null."""
    try:
        text = orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)
    except TypeError:
        # orjson refuses a lone surrogate in a name, and an integer of more than 64 bits.
        text = json.dumps(value, allow_nan=False, separators=(",", ":")).encode()
    if _BARE_EXPONENT.search(text):
        return _STRING_OR_BARE_EXPONENT.sub(lambda found: found[1] or b".0e", text)
    return text


def rounded(values: Floats) -> Floats:
    """To nine significant digits, which keeps the text short."""
    factors = _TO_WHOLE[_DECADES.searchsorted(np.abs(values), "right")]
    result: Floats = np.rint(values * factors) / factors
    return result


def numbers(values: Floats) -> list[bytes]:
    """The JSON of each element, `rounded`, row by row; null unless finite."""
    text = orjson.dumps(rounded(values.ravel()), option=orjson.OPT_SERIALIZE_NUMPY)
    if b"e" in text:
        text = _BARE_EXPONENT.sub(b".0e", text)
    return text[1:-1].split(b",")

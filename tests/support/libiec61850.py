"""libiec61850 as a merging unit: `python -m tests.support.libiec61850 INTERFACE SECONDS SVID...`.

The words of an svID choose its options: `float` for FLOAT32 members, `wrap` for a counter that
restarts each second, and `refrtm`. Without them a stream has INT32 members, the library's
free-running counter and no refrTm. The library is under the GPL, and only this process loads it.
"""

import cmath
import ctypes
import math
import sys
import time
from ctypes import c_char_p, c_float, c_int, c_int32, c_uint16, c_uint32, c_uint64
from ctypes import c_void_p as pointer
from importlib.metadata import files

RATE_HZ, SIGNAL_HZ = 4000, 50.25
PHASORS = {
    f"{letter}{phase}": cmath.rect(rms, math.radians(angle_deg - 120 * k))
    for letter, rms, angle_deg in (("I", 500, -30), ("V", 63_500, 0))
    for k, phase in enumerate("abc")
}
"""RMS, against a cosine of SIGNAL_HZ that peaks at the Unix epoch."""
_MEMBERS = [PHASORS.get(letter + phase, 0) * math.sqrt(2) for letter in "IV" for phase in "abcn"]
_COUNTS_PER_UNIT = [1000] * 4 + [100] * 4
_SIGNATURES = {
    "create": (pointer, pointer, c_char_p),
    "addASDU": (pointer, pointer, c_char_p, c_char_p, c_uint32),
    "setupComplete": (None, pointer),
    "publish": (None, pointer),
    "ASDU_addINT32": (c_int, pointer),
    "ASDU_addFLOAT": (c_int, pointer),
    "ASDU_addQuality": (c_int, pointer),
    "ASDU_enableRefrTm": (None, pointer),
    "ASDU_setINT32": (None, pointer, c_int, c_int32),
    "ASDU_setFLOAT": (None, pointer, c_int, c_float),
    "ASDU_setQuality": (None, pointer, c_int, c_uint16),
    "ASDU_setRefrTmNs": (None, pointer, c_uint64),
    "ASDU_setSmpCnt": (None, pointer, c_uint16),
    "ASDU_setSmpCntWrap": (None, pointer, c_uint16),
    "ASDU_setSmpSynch": (None, pointer, c_uint16),
    "ASDU_increaseSmpCnt": (None, pointer),
}


def load():
    """The library's SVPublisher functions, by their names without that prefix."""
    (path,) = (f for f in files("pyiec61850-ng") if f.name.startswith("libiec61850"))
    library, functions = ctypes.CDLL(str(path.locate())), {}
    for name, (result, *arguments) in _SIGNATURES.items():
        functions[name] = function = getattr(library, f"SVPublisher_{name}")
        function.restype, function.argtypes = result, arguments
    return functions


class Unit:
    def __init__(self, sv, interface, sv_id):
        self._sv, self._options = sv, sv_id.split("-")
        self._publisher = sv["create"](None, interface.encode())
        assert self._publisher, f"libiec61850 cannot open {interface}"
        # The library keeps this pointer, and not a copy.
        self._sv_id = sv_id.encode()
        self._asdu = asdu = sv["addASDU"](self._publisher, self._sv_id, None, 1)
        form = "FLOAT" if "float" in self._options else "INT32"
        members = [(sv[f"ASDU_add{form}"](asdu), sv["ASDU_addQuality"](asdu)) for _ in _MEMBERS]
        self._set, self._places = sv[f"ASDU_set{form}"], [value for value, _ in members]
        if "refrtm" in self._options:
            sv["ASDU_enableRefrTm"](asdu)
        sv["setupComplete"](self._publisher)
        sv["ASDU_setSmpSynch"](asdu, 2)
        for _, quality in members:
            # The library does not clear a quality word.
            sv["ASDU_setQuality"](asdu, quality, 0)

    def start_at(self, index):
        if "wrap" in self._options:
            self._sv["ASDU_setSmpCntWrap"](self._asdu, RATE_HZ)
        self._sv["ASDU_setSmpCnt"](self._asdu, index % RATE_HZ if "wrap" in self._options else 0)

    def send(self, index, values, counts):
        own = values if "float" in self._options else counts
        for place, value in zip(self._places, own, strict=True):
            self._set(self._asdu, place, value)
        if "refrtm" in self._options:
            self._sv["ASDU_setRefrTmNs"](self._asdu, index * 10**9 // RATE_HZ)
        self._sv["publish"](self._publisher)
        self._sv["ASDU_increaseSmpCnt"](self._asdu)


def publish(interface, seconds, *sv_ids):
    sv = load()
    units = [Unit(sv, interface, sv_id) for sv_id in sv_ids]
    first = round(time.time() * RATE_HZ)
    for unit in units:
        unit.start_at(first)
    for index in range(first, first + round(float(seconds) * RATE_HZ)):
        # SIGNAL_HZ has a whole number of cycles in 4 s.
        turn = cmath.exp(2j * math.pi * SIGNAL_HZ * (index % (4 * RATE_HZ)) / RATE_HZ)
        values = [(peak * turn).real for peak in _MEMBERS]
        counts = [round(value * n) for value, n in zip(values, _COUNTS_PER_UNIT, strict=True)]
        if (early_s := index / RATE_HZ - time.time()) > 0:
            time.sleep(early_s)
        for unit in units:
            unit.send(index, values, counts)


if __name__ == "__main__":
    publish(*sys.argv[1:])

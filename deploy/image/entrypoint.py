"""The image's `svpmu`: puts CAP_NET_RAW and CAP_SYS_NICE into effect, if the container has them."""

import ctypes

from service.cli import main

_CAPABILITY_VERSION_3 = 0x20080522
_THIS_PROCESS = 0
_EFFECTIVE, _PERMITTED = 0, 1


def _use_permitted_capabilities() -> None:
    """If this fails, svpmu says what it lacks when it needs a capability."""
    libc = ctypes.CDLL(None)
    header = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, _THIS_PROCESS)
    sets = (ctypes.c_uint32 * 6)()
    if libc.capget(header, sets) == 0:
        sets[_EFFECTIVE] = sets[_PERMITTED]
        libc.capset(header, sets)


if __name__ == "__main__":
    _use_permitted_capabilities()
    main()

"""When there is more input than time, keeps some streams whole, and not all of them in tatters."""

from protocols.frames import NS_PER_S
from service.engine import Engine
from service.engine.workshop import Warn

_LOOK_EVERY_NS = NS_PER_S // 10
_BEHIND_NS = NS_PER_S // 20
_AT_EASE_NS = NS_PER_S // 100
_LOOKS_BEHIND = 3
_CUT, _GROWTH = 0.7, 1.1


class Governor:
    """Judges by the shortest wait in each tenth of a second, which one stall does not lengthen."""

    def __init__(self, engine: Engine, warn: Warn) -> None:
        self._engine, self._warn = engine, warn
        self._carried: int | None = None
        self._least_ns: int | None = None
        self._before_ns = self._looked_ns = self._behind = 0

    def note_wait(self, waited_ns: int) -> None:
        self._least_ns = min(waited_ns, self._least_ns or waited_ns)

    def tick(self, now_ns: int) -> None:
        if abs(now_ns - self._looked_ns) < _LOOK_EVERY_NS:
            return
        least_ns, before_ns = self._least_ns or 0, self._before_ns
        self._looked_ns, self._least_ns, self._before_ns = now_ns, None, least_ns
        catching_up = least_ns < before_ns - _AT_EASE_NS
        self._behind = self._behind + 1 if least_ns > _BEHIND_NS and not catching_up else 0
        heard = sum(s.set_aside or not s.silent for s in self._engine.streams.values())
        if self._behind >= _LOOKS_BEHIND:
            self._behind -= 1
            self._carried = max(1, int(_CUT * min(self._carried or heard, heard)))
            self._warn("overload", f"overloaded: carrying {self._carried} of {heard} streams")
        elif self._carried is None:
            return
        elif least_ns < _AT_EASE_NS:
            more = int(_GROWTH * self._carried) + 1
            self._carried = more if more < heard else None
        self._engine.carry_only(self._carried)

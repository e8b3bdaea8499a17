"""When there is more input than time, keeps some streams whole, and not all of them in tatters."""

from protocols.frames import NS_PER_S
from service.engine import Engine
from service.errors import Warn

_MS = NS_PER_S // 1000
AT_EASE_NS = 10 * _MS
_BEHIND_NS, _FAR_BEHIND_NS = 50 * _MS, 200 * _MS
_LOOK_EVERY_NS, _REVIEW_EVERY_NS = 100 * _MS, 200 * _MS
_LOOKS_BEHIND, _LOOKS_FAR_BEHIND = 3, 2
_CUT, _DEEP_CUT = 0.7, 0.4
_MOST_BUSY = 0.8
"""Streams are taken back as far as the engine stays idle for the rest of the time."""
_TRY_MORE_AFTER_NS, _TRY_MORE = 5 * NS_PER_S, 1.1
_SINKS_SHARE, _LONGEST_SINKS_TURN_NS = 0.25, 25 * _MS


class OverloadControl:
    """Judges by the shortest wait in each tenth of a second, which one stall does not lengthen.

    All times are monotonic.
    """

    def __init__(self, engine: Engine, warn: Warn) -> None:
        self._engine, self._warn = engine, warn
        self._carried: int | None = None
        self._least_ns: dict[str, int] = {}
        self._before_ns = self._behind = self._busy_ns = self._busy_since_look_ns = 0
        self._overflowed = False
        self._looked_ns = self._reviewed_ns = self._changed_ns = 0
        self.sinks_turn_until_ns = 0
        """Input that never lets up would leave a sink no turn of the event loop to write in."""

    def note_wait(self, source: str, waited_ns: int) -> None:
        self._least_ns[source] = min(waited_ns, self._least_ns.get(source, waited_ns))

    def note_overflow(self) -> None:
        """Input was dropped for want of time. That shortens the wait, but is no catching up."""
        self._overflowed = True

    def note_work(self, started_ns: int, ended_ns: int) -> None:
        took_ns = ended_ns - started_ns
        self._busy_ns += took_ns
        self._busy_since_look_ns += took_ns
        turn_ns = min(int(_SINKS_SHARE * took_ns), _LONGEST_SINKS_TURN_NS)
        self.sinks_turn_until_ns = ended_ns + turn_ns

    @property
    def is_behind(self) -> bool:
        return self._before_ns > _BEHIND_NS

    def tick(self, now_ns: int) -> None:
        if now_ns - self._looked_ns < _LOOK_EVERY_NS:
            return
        waited_ns = max(self._least_ns.values(), default=0)
        swamped = self._overflowed and 2 * self._busy_since_look_ns > now_ns - self._looked_ns
        catching_up = not swamped and waited_ns < self._before_ns - AT_EASE_NS
        self._looked_ns, self._least_ns, self._before_ns = now_ns, {}, waited_ns
        self._overflowed, self._busy_since_look_ns = False, 0
        if waited_ns <= _BEHIND_NS and not swamped:
            self._behind = 0
            if now_ns - self._reviewed_ns >= _REVIEW_EVERY_NS:
                self._review(now_ns, at_ease=waited_ns < AT_EASE_NS)
            return
        self._reviewed_ns, self._busy_ns = now_ns, 0
        self._behind += not catching_up
        far = swamped or waited_ns > _FAR_BEHIND_NS
        if not catching_up and self._behind >= (_LOOKS_FAR_BEHIND if far else _LOOKS_BEHIND):
            self._behind = 0
            self._cut(_DEEP_CUT if far else _CUT, now_ns)

    def _cut(self, share: float, now_ns: int) -> None:
        heard = len(self._engine.heard())
        self._carried = max(1, int(share * min(self._carried or heard, heard)))
        self._changed_ns = now_ns
        self._warn(f"overloaded: carrying {self._carried} of {heard} streams", kind="overload")
        self._engine.carry_only(self._carried)

    def _review(self, now_ns: int, *, at_ease: bool) -> None:
        busy = self._busy_ns / (now_ns - self._reviewed_ns)
        self._reviewed_ns, self._busy_ns = now_ns, 0
        if (carried := self._carried) is None:
            return
        if at_ease:
            heard = self._engine.heard()
            # A stream that is still locking on has cost nothing yet, so it shows no room.
            locking = sum(s.acquisition is not None and not s.set_aside for s in heard)
            room = int((carried - locking) * _MOST_BUSY / max(busy, 0.01))
            # Larger batches cost less for each frame, so there may be more room than it seems.
            if now_ns - self._changed_ns >= _TRY_MORE_AFTER_NS:
                room = max(room, int(_TRY_MORE * carried) + 1)
            if room > carried:
                self._carried = room if room < len(heard) else None
                self._changed_ns = now_ns
        self._engine.carry_only(self._carried)

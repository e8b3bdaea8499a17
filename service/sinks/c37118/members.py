"""Which streams the station waits for, and whose time it keeps."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from protocols.c37118 import Pmu

AGREE_S = 0.1
"""Clocks that are this close, delays included, tell the same time."""
FAR_S = 1.0


@dataclass(eq=False, slots=True)
class Member:
    """One stream's place in the station frame, and what is known of its timing."""

    pmu: Pmu
    alive_at: float
    """When it was last heard, by the aligner's count of time with input."""
    number: int = -1
    """Its latest report, or -1."""
    heard_at: float = -math.inf
    synchronised: bool = False
    sets_pace: bool = False
    """Its reports start a frame's wait. The others' are only put in place."""
    early: bool = False
    """It claims to be synchronised, but its time is ahead of the rest."""
    shift: int = 0
    """Added to an unsynchronised stream's numbers, to place it by arrival."""
    in_step_at: float = -math.inf
    wait_s: float = 0.0

    @property
    def delay_s(self) -> float:
        return self.pmu.group_delay_us / 1e6


def elect(live: Collection[Member], rate_hz: int, host_lead_s: float, *, afresh: bool) -> None:
    """Sets `sets_pace` and `early`. `host_lead_s` is the Unix clock less the monotonic one.

    Synchronised streams set the pace; failing those, one unsynchronised stream does. One stream
    with a wrong clock must not make all the others late, so after a stream starts or jumps in
    time (`afresh`), those ahead of the rest lose their say until they agree again.
    """
    heard = [member for member in live if member.number >= 0]
    leads = {
        member: member.number / rate_hz + member.delay_s - member.heard_at - host_lead_s
        for member in heard
        if member.synchronised
    }
    if not leads:
        leader = next((member for member in heard if member.sets_pace), heard[0] if heard else None)
        for member in heard:
            member.early, member.sets_pace = False, member is leader
        return
    limit_s = _trusted_lead(sorted(leads.values())) + AGREE_S
    for member in heard:
        member.early = member.synchronised and (afresh or member.early) and leads[member] > limit_s
        member.sets_pace = member.synchronised and not member.early


def _trusted_lead(leads: list[float]) -> float:
    """One that the host's clock bears out, else the median. Leads are against that clock."""
    if agreeing := [lead for lead in leads if abs(lead) < AGREE_S]:
        return agreeing[-1]
    lower, upper = leads[(len(leads) - 1) // 2], leads[len(leads) // 2]
    return upper if upper - lower < FAR_S else min(lower, upper, key=abs)

"""Whose time the station keeps when the clocks of synchronised streams disagree.

The rules:
- A stream whose clock jumped, or that fell behind, has no say while another stream is on time and
  did neither. If all streams move together, the station follows them.
- Of the streams with a say, the reference is the earliest whose time the host's clock bears out.
  The host's clock may be wrong, so failing that it is the slowest stream that is on time, unless
  a majority differs from that stream by more than any delay explains.
- A stream is ahead if it leads the reference by more than AGREE_S plus the wait, or if it jumped
  and now leads the on-time streams by more than it used to. It stays ahead until it agrees again.
- A stream that is behind needs no rule: its reports find their frames gone.

`members.py` explains offsets.
"""

from collections.abc import Sequence

from service.sinks.c37118.members import AGREE_S, JUMP_S, Member

_HOST_LEADS_S = (-0.15, 0.02)
"""By a right host clock, a report's last sample is this far ahead when the report arrives."""
_MAX_DELAY_S = 5.0


def judge_clocks(members: Sequence[Member], host_offset_s: float, wait_s: float) -> Member | None:
    """Sets `ahead_s` of the live, synchronised streams, and returns the reference if there is one.

    `host_offset_s` is the Unix clock less the monotonic one.
    """
    voters = [member for member in members if not (member.jumped or member.fell_behind)]
    if not any(member.on_time for member in voters):
        voters = list(members)
        for member in members:
            member.jumped, member.accepted_offset_s = False, member.offset_s
    reference = _reference(voters, host_offset_s)
    slowest_s = min((member.best_offset_s for member in voters if member.on_time), default=None)
    for member in members:
        lead_s = 0.0 if slowest_s is None else member.best_offset_s - slowest_s
        member.jumped = member.jumped and lead_s > member.usual_lead_s + JUMP_S
        if member.jumped:
            member.ahead_s = lead_s - member.usual_lead_s
        elif reference:
            # One report is enough to be found ahead, but one delayed report does not undo that.
            offset_s = member.best_offset_s if member.ahead_s else member.offset_s
            ahead_s = offset_s - reference.best_offset_s
            member.ahead_s = ahead_s if ahead_s > AGREE_S + wait_s else 0.0
        else:
            member.ahead_s = 0.0
        if member.ahead_s:
            member.on_time = False
            continue
        member.usual_lead_s = max(member.usual_lead_s, min(lead_s, AGREE_S + wait_s))
        agrees = reference and abs(member.offset_s - reference.best_offset_s) < AGREE_S / 2
        if member.offset_s > member.accepted_offset_s or (agrees and member.fell_behind):
            member.accepted_offset_s = member.offset_s
    return reference


def host_bears_out(member: Member, host_offset_s: float) -> bool:
    """Whether the stream's reports arrive when they should, by the host's clock."""
    least_s, most_s = _HOST_LEADS_S
    return least_s < member.best_offset_s - host_offset_s < most_s


def _reference(voters: Sequence[Member], host_offset_s: float) -> Member | None:
    """None if all run faster than real time, so that their offsets cannot be compared."""

    def host_lead_s(member: Member) -> float:
        return member.best_offset_s - host_offset_s

    voters = sorted(voters, key=host_lead_s)
    if borne_out := [member for member in voters if host_bears_out(member, host_offset_s)]:
        return borne_out[-1]
    voters = [member for member in voters if not member.faster_than_real_time]
    if not voters:
        return None
    lower, upper = voters[(len(voters) - 1) // 2], voters[len(voters) // 2]
    split = host_lead_s(upper) - host_lead_s(lower) > _MAX_DELAY_S
    slowest = next((member for member in voters if member.on_time), None)
    if slowest is None:
        return min(lower, upper, key=lambda member: abs(host_lead_s(member))) if split else upper
    outvoted = not split and abs(host_lead_s(upper) - host_lead_s(slowest)) > _MAX_DELAY_S
    return upper if outvoted else slowest

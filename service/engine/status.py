"""How a stream is doing, and why, in strict JSON values."""

from protocols.sv import Publisher
from service.engine.streams.stream import Stream
from service.engine.timing.timebase import SILENT_S
from service.model import SMP_SYNCH_GLOBAL, SMP_SYNCH_LOCAL, Quality, Reports

_QUALITY_REASONS = {
    Quality.MISSING: "samples are missing",
    Quality.INVALID: "marked invalid or blocked, or not at the nominal frequency",
    Quality.QUESTIONABLE: "marked questionable",
    Quality.TEST: "marked as test data",
}


def facts(stream: Stream) -> dict[str, object]:
    """What it is and what has been counted. None stands for not known."""
    sender, timing, channel_map = stream.sender, stream.timing, stream.channel_map
    channels = channel_map.channels if channel_map else ()
    on_the_wire = {}
    if isinstance(sender, Publisher):
        on_the_wire = {
            "source_mac": sender.source,
            "destination_mac": sender.destination,
            "appid": sender.appid,
            "conf_rev": sender.conf_rev,
        }
    return {
        "id": stream.id,
        "sv_id": sender.sv_id,
        "idcode": stream.info.idcode if stream.info else None,
        **on_the_wire,
        "simulated": sender.simulated,
        "sample_rate_hz": timing.sample_rate_hz if timing else None,
        "sample_rate_from": timing.rate_from if timing else None,
        "nominal_hz": timing.nominal_hz if timing else None,
        "nominal_from": timing.nominal_from if timing else None,
        "free_running": not timing.tells_time if timing else None,
        "channels": [channel.name for channel in channels],
        "kinds": [channel.kind for channel in channels],
        "phases": [channel.phase for channel in channels],
        "scales": [channel.scale for channel in channels],
        "samples": stream.count("samples"),
        "samples_missing": stream.count("missing"),
        "samples_filled": stream.count("filled"),
        "problem": stream.problem,
    }


def reasons(stream: Stream, latest: Reports | None, row: int = 0) -> list[str]:
    """Why a PDC might not take the stream's data; empty when all is well."""
    if stream.problem:
        return [stream.problem]
    if stream.set_aside:
        return ["set aside: the service is overloaded"]
    if stream.silent:
        return [f"no samples for over {SILENT_S:g} s"]
    if latest is None:
        return ["waiting for enough samples, in good time, to report"]
    found = ["the sender marks it as simulated"] if stream.sender.simulated else []
    measured = latest.streams[row].channels[
        : len(stream.channel_map.channels) if stream.channel_map else 0
    ]
    for flag, reason in _QUALITY_REASONS.items():
        quality = latest.quality[row].tolist()
        if names := [c.name for c, own in zip(measured, quality, strict=False) if own & flag]:
            found.append(f"{', '.join(names)}: {reason}")
    if latest.smp_synch[row] == SMP_SYNCH_LOCAL:
        found.append("not synchronised: the sender has only a local clock")
    elif latest.smp_synch[row] != SMP_SYNCH_GLOBAL:
        found.append("not synchronised: the sender has no clock, or its time has jumped")
    return found

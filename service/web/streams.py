"""Streams as the API shows them."""

import json
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from service.engine import status
from service.engine.phasors.group import StreamGroup
from service.engine.streams.stream import Stream
from service.live.hub import Hub
from service.model import Reports, StreamInfo
from service.sinks.payloads import PhasorPayload, rows_of
from service.system.time_slices import TimeSlices

View = dict[str, object]
_STREAMS_AT_ONCE = 2


def stream_ids(hub: Hub) -> list[str]:
    """Listed streams are there even before they arrive."""
    return list(dict.fromkeys([*(info.id for info in hub.engine.listed), *hub.engine.streams]))


async def listing(
    hub: Hub, slices: TimeSlices, shape: Callable[[View], View] = lambda view: view
) -> str:
    """A JSON array of every stream."""
    ids = stream_ids(hub)
    texts: list[str] = []
    for start in range(0, len(ids), _STREAMS_AT_ONCE):
        async with slices.turn():
            texts += (
                json.dumps(shape(v)) for v in views(hub, ids[start : start + _STREAMS_AT_ONCE])
            )
    return f"[{', '.join(texts)}]"


def views(hub: Hub, ids: Iterable[str]) -> list[View]:
    """Unknown ones are left out. The reports are made again here, so the hot path keeps none."""
    ids = list(ids)
    streams = hub.engine.streams
    latest = dict(_latest(streams[name] for name in ids if name in streams))
    listed = {info.id: info for info in hub.engine.listed}
    return [
        _view(hub, streams[name], latest.get(name)) if name in streams else _absent(listed[name])
        for name in ids
        if name in streams or name in listed
    ]


def _latest(streams: Iterable[Stream]) -> Iterator[tuple[str, Reports]]:
    slots: dict[StreamGroup, list[int]] = {}
    for stream in streams:
        if stream.group:
            slots.setdefault(stream.group, []).append(stream.slot)
    for group, own in slots.items():
        if reports := group.latest(np.array(own)):
            for row, info in enumerate(reports.streams):
                yield info.id, reports.select(np.array([row]))


def _view(hub: Hub, stream: Stream, latest: Reports | None) -> View:
    info, report = stream.info, None
    if latest and info:
        report = json.loads(PhasorPayload(info).encode(next(rows_of(latest, offsets=True))))
    figures = hub.figures.get(stream.id, {})
    return {
        **status.facts(stream),
        "state": stream.state,
        "valid": bool(
            report and report["valid"] and stream.state == "live" and not stream.set_aside
        ),
        "reasons": status.reasons(stream, latest),
        "reporting_rate_hz": info.reporting_rate_hz if info else None,
        "estimators": list(stream.channel_map.estimators) if stream.channel_map else [],
        "reports": stream.count("reports"),
        "processing_latency_s": figures.get("processing_latency_s"),
        "reporting_latency_s": figures.get("reporting_latency_s"),
        "latency_budget_s": hub.budget_s(info) if info else None,
        "tve": [reading.as_json() for reading in hub.tve.readings(stream)],
        "last_report": report,
    }


def _absent(info: StreamInfo) -> View:
    return {
        "id": info.id,
        "idcode": info.idcode,
        "nominal_hz": info.nominal_hz,
        "state": "absent",
        "valid": False,
        "reasons": ["listed in config, but no frame of it has arrived"],
        "tve": [],
        "last_report": None,
    }

"""Publishes reports, events and metrics on their topics."""

import json
from collections.abc import Mapping, Sequence
from functools import partial

from service.config import Settings
from service.model import Event, Reports, StreamInfo
from service.net.mqtt.connection import Connection
from service.net.mqtt.outbox import Message
from service.net.mqtt.topics import Topics
from service.sinks.base import Meter
from service.sinks.payloads import MICROSECONDS, PhasorPayload, rows_of


class MqttSink:
    def __init__(
        self, settings: Settings, connection: Connection, topics: Topics, meter: Meter
    ) -> None:
        self._settings, self._connection, self._topics = settings, connection, topics
        self._outbox, self._meter = connection.outbox, meter
        self._streams: dict[str, tuple[str, PhasorPayload]] = {}

    def configure(self, streams: Sequence[StreamInfo]) -> None:
        self._streams = {info.id: self._outlet(info) for info in streams}

    def offer(self, reports: Reports) -> None:
        if not self._connection.connected.is_set():
            self._meter.dropped(len(reports))
            return
        rows = rows_of(reports, offsets=self._settings.offsets, quality=self._settings.quality)
        for info, row, arrival_ns in zip(
            reports.streams, rows, reports.arrival_ns.tolist(), strict=True
        ):
            topic, payload = self._outlet(info)
            done = partial(
                self._done, info, row.soc + row.fracsec / MICROSECONDS, arrival_ns, row.synchronised
            )
            self._outbox.put_fresh(Message(topic, payload.encode(row), done))

    def event(self, event: Event) -> None:
        topic = self._topics.of_stream("event", event.stream)
        message = Message(topic, _json(event.as_json()))
        if event.is_periodic:
            self._outbox.put_fresh(message)
        else:
            self._outbox.put_lasting(message)

    def metrics(self, stream_id: str, figures: Mapping[str, object]) -> None:
        self._outbox.put_fresh(
            Message(self._topics.of_stream("metrics", stream_id), _json(figures))
        )

    def station_data(self, frame: bytes) -> None:
        if self._settings.mqtt.station:
            self._outbox.put_fresh(Message(self._topics.station_data, frame))

    def station_config(self, frame: bytes) -> None:
        if self._settings.mqtt.station:
            # The new configuration goes out first, so data frames that still wait would be misread.
            self._outbox.withdraw(self._topics.station_data)
            self._outbox.withdraw(self._topics.station_config)
            self._connection.retain(self._topics.station_config, frame)

    def _outlet(self, info: StreamInfo) -> tuple[str, PhasorPayload]:
        known = self._streams.get(info.id)
        if known and known[1].info is info:
            return known
        return self._topics.of_stream("phasor", info.id), PhasorPayload(info)

    def _done(
        self, info: StreamInfo, time_s: float, arrival_ns: int, synchronised: bool, sent: bool
    ) -> None:
        if sent:
            self._meter.sent(info, time_s, arrival_ns, synchronised)
        else:
            self._meter.dropped()


def _json(value: Mapping[str, object]) -> bytes:
    return json.dumps(value, allow_nan=False, separators=(",", ":")).encode()

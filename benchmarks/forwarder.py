"""The baseline for the live service: aiomqtt moving the same messages, and computing nothing.

The forwarder reads one smpCnt from each batch. Whenever a window's last sample has passed, it
publishes a ready-made report for each stream, with only the time filled in, and a blank station
frame.
"""

import asyncio
import gc
import json
import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import aiomqtt

from service.system.eventloop import run_until_signal


async def forwarder(config: dict[str, Any], on_ready: Callable[[], None]) -> None:
    rate_hz, step, after = config["sample_rate_hz"], config["step"], config["after"]
    counter_at = slice(-config["counter_from_end"], 2 - config["counter_from_end"])
    reports = {topic: payload.encode() for topic, payload in config["reports"].items()}
    station, sent = bytes(config["station_bytes"]), None
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", config["port"], socket_options=no_delay) as client:
        client.pending_calls_threshold = len(reports) + 2
        await client.subscribe("svpmu/in/#")
        gc.freeze()
        on_ready()
        async for message in client.messages:
            counter = int.from_bytes(message.payload[counter_at])
            newest = (round(time.time() - counter / rate_hz) * rate_hz + counter - after) // step
            for number in range((sent or newest) + 1, newest + 1):
                soc, within = divmod(number * step, rate_hz)
                stamp = (soc, within * 10**6 // rate_hz) * 2
                await asyncio.gather(
                    client.publish("svpmu/c37118/data", station),
                    *(client.publish(topic, report % stamp) for topic, report in reports.items()),
                )
            sent = newest


if __name__ == "__main__":
    path = Path(sys.argv[1])
    run_until_signal(forwarder(json.loads(path.read_text()), path.with_name("ready").touch))

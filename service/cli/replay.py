"""`svpmu replay`: sends a capture or a fault record to a broker or an interface."""

import logging
import signal
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from service.cli import options
from service.config import Settings, load_settings
from service.config.network import BrokerAddress
from service.config.shards import MAX_SHARDS
from service.errors import UserError
from service.files import opening
from service.replay import inputs
from service.replay.clones import MAX_CLONES
from service.replay.schedule import Schedule
from service.replay.targets import Tally, to_broker, to_interface
from service.system.eventloop import run_until_signal
from service.system.logs import OnceLog
from service.system.text import printable

logger = logging.getLogger(__name__)

_INTERFACE = "iface:"
_NOTABLE_LATENESS_S = 0.05


def command(
    file: Annotated[Path, typer.Argument(help="A capture (- for standard input) or a record.")],
    to: Annotated[str, typer.Option(metavar="TARGET", help="mqtt://HOST:PORT or iface:NAME.")],
    speed: Annotated[float, typer.Option(help="2 is twice as fast.")] = 1.0,
    loop: Annotated[bool, typer.Option("--loop", help="Repeat until stopped.")] = False,
    streams: Annotated[
        int, typer.Option(min=1, max=MAX_CLONES, help="Clone the first stream this many times.")
    ] = 1,
    batch_ms: Annotated[
        int, typer.Option(min=1, max=500, help="Milliseconds of frames in an MQTT message.")
    ] = 2,
    shards: Annotated[
        int, typer.Option(min=1, max=MAX_SHARDS, help="Give each shard its own MQTT topic.")
    ] = 1,
    map_: Annotated[
        list[str] | None,
        typer.Option("--map", metavar="Ia=CHANNEL", help="A record's channel, by name or number."),
    ] = None,
    nominal: options.Nominal = None,
    sample_rate: options.SampleRate = None,
    encoding: options.Encoding = None,
    config: options.Config = None,
) -> None:
    """Send a capture, a COMTRADE record or a waveform CSV as if it were happening now."""
    settings = load_settings(
        config, {"speed": speed, "nominal": nominal, "sample_rate_hz": sample_rate}
    )
    target = _target(to)
    played = _replay_input(file, options.key_values("--map", map_), settings, encoding, loop=loop)
    schedule, tally = Schedule(played, speed=speed, loop=loop, streams=streams), Tally()
    if isinstance(target, str):
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            to_interface(schedule, target, tally)
    else:
        logging.getLogger("service.net.mqtt").setLevel(logging.ERROR)
        run_until_signal(
            to_broker(
                schedule,
                target,
                settings.mqtt,
                tally,
                batch_s=batch_ms / 1000,
                shards=shards,
                # The true phasors' times hold only at the original speed.
                with_truth=speed == 1,
            )
        )
    print(f"{tally.sent} frames sent, {tally.lost} lost", file=sys.stderr)
    if (late_s := schedule.worst_lateness_s) > _NOTABLE_LATENESS_S + batch_ms / 1000:
        logger.warning("the replay fell behind its schedule, by %.0f ms at worst", 1000 * late_s)
    if schedule.ended and not (tally.sent or tally.lost):
        raise UserError(f"{file} holds no Sampled Values stream to send")
    if schedule.ended and tally.lost:
        raise typer.Exit(1)


def _target(text: str) -> BrokerAddress | str:
    if text.lower().startswith(_INTERFACE):
        return text[len(_INTERFACE) :]
    try:
        return BrokerAddress.parse(text)
    except ValueError as error:
        raise UserError(f"--to: {error}; or an interface as iface:NAME") from None


def _replay_input(
    path: Path, choices: dict[str, str], settings: Settings, encoding: str | None, *, loop: bool
) -> inputs.ReplayInput:
    log = OnceLog()
    if not opening.is_record(path):
        if choices:
            raise UserError("--map is for a record; a capture is sent as it is")
        return inputs.of_capture(path, partial(log.warn, kind="capture"), loop=loop)
    played, mapping = inputs.of_record(
        path,
        choices,
        log.warn,
        encoding=encoding,
        nominal_hz=settings.nominal,
        sample_rate_hz=settings.sample_rate_hz,
    )
    print("Channels (change one with --map Ia=NAME):", file=sys.stderr)
    for place, name in mapping.items():
        print(f"  {place} = {printable(name or 'none, sent as invalid')}", file=sys.stderr)
    return played

"""`svpmu inspect`."""

import json
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

from service.cli import options
from service.config import load_settings
from service.files.inspect import Facts, survey
from service.system.text import printable
from service.tools.render.table import Table

_CLOCKS = ("not synchronised", "a local clock", "a global clock")
_EPOCH = datetime.fromtimestamp(0, UTC)
_MOST_STREAMS_IN_FULL = 8


def command(
    file: Annotated[Path, typer.Argument(help="A capture, a COMTRADE record or an SCL file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    nominal: options.Nominal = None,
    config: options.Config = None,
    scl: options.Scl = None,
    encoding: options.Encoding = None,
) -> None:
    """Show what a file holds: streams, rates, channels, gaps and rejected frames."""
    facts = survey(file, load_settings(config, {"nominal": nominal, "scl": scl}), encoding)
    if as_json:
        print(json.dumps(facts, indent=1, allow_nan=False))
        return
    streams = facts["streams"]
    print(printable(f"{file}: {_summary(facts)}, {len(streams)} stream{'s' * (len(streams) != 1)}"))
    for stream in streams:
        print("", printable(stream["id"]), *(f"  {printable(n)}" for n in _notes(stream)), sep="\n")
        if len(streams) > _MOST_STREAMS_IN_FULL:
            print(printable(f"  channels: {', '.join(stream['channels'])}"))
        elif stream["channels"]:
            print(
                *(f"  {line}" for line in _channels(stream).as_text().split("\n")[2:-1]), sep="\n"
            )


def _summary(facts: Facts) -> str:
    if facts["type"] == "scl":
        return "an SCL file"
    if facts["type"] == "record":
        return (
            f"a COMTRADE {facts['revision']} record ({facts['format']}, {facts['encoding']}) of "
            f"{facts['recorded_samples']} samples"
        )
    rejected = ", ".join(f"{count} {reason}" for reason, count in facts["rejected"].items())
    return f"{facts['frames']} frames ({f'not used: {rejected}' if rejected else 'all used'})"


def _notes(stream: Facts) -> Iterator[str]:
    known = {key: value for key, value in stream.items() if value is not None}
    address = {
        "ied": "IED {}",
        "source_mac": "from {}",
        "destination_mac": "to {}",
        "appid": "APPID 0x{:04x}",
        "conf_rev": "confRev {}",
        "asdus_per_frame": "ASDUs a frame: {}",
        "gm_identity": "grandmaster {}",
    }
    rates = {
        "sample_rate_hz": "{:g} samples/s" + _origin(known, "sample_rate_from"),
        "samples_per_cycle": "{} samples a cycle",
        "nominal_hz": "{} Hz" + _origin(known, "nominal_from"),
        "estimated_at_hz": "estimated at {} samples/s",
    }
    counts = {
        "samples": "{} samples",
        "samples_missing": "{} missing",
        "first_smp_cnt": f"smpCnt {{}} to {known.get('last_smp_cnt')}",
    }
    for formats in (address, rates, counts):
        if parts := [text.format(known[key]) for key, text in formats.items() if key in known]:
            yield ", ".join(parts)
    if "start" in known:
        start = (_EPOCH + timedelta(seconds=known["start"])).isoformat(" ", "microseconds")
        clock = f", {_CLOCKS[known['smp_synch']]}" if "smp_synch" in known else ""
        yield f"{known['duration_s']:.3f} s from {start}{clock}"
    remarks = {
        "free_running": "its counter runs free, and does not tell the time",
        "simulated": "marked as simulated",
        "too_short": "too short to estimate",
        "problem": f"not estimated: {known.get('problem')}",
    }
    yield from known.get("reasons", ())
    yield from (text for key, text in remarks.items() if known.get(key))


def _origin(known: Facts, key: str) -> str:
    origin = known.get(key)
    if origin is None or "estimated_at_hz" in known:
        return ""
    return " (a guess)" if origin == "guess" else f" (from the {origin})"


def _channels(stream: Facts) -> Table:
    columns = {"channel": "channels", "kind": "kinds", "phase": "phases", "quality": "quality"}
    numbers = {"scale": "scales", "RMS": "rms"}
    shown = {title: stream[key] for title, key in (columns | numbers).items() if key in stream}
    rows = [
        ["" if cell is None else f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row]
        for row in zip(*shown.values(), strict=True)
    ]
    return Table("", list(shown), rows, text_columns=len(shown.keys() & columns))

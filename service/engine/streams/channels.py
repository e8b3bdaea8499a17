"""What a stream's channels are, and which estimator each gets: from its frames, SCL and config."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from protocols.scl import SclStream
from protocols.sv import Publisher
from protocols.sv import model as sv
from service.config.line import LineSettings
from service.config.streams import ChannelSettings, StreamSettings
from service.model import MAX_CHANNELS, Channel, Kind, Phase

_LE_PHASES: tuple[Phase, ...] = ("A", "B", "C", "N")
_LE_SCALES: dict[Kind, float] = {
    "current": sv.LE_AMPERES_PER_COUNT,
    "voltage": sv.LE_VOLTS_PER_COUNT,
}
LE_LAYOUT = tuple(
    Channel(sv.LE_CHANNELS[4 * half + place], kind, phase, scale)
    for half, (kind, scale) in enumerate(_LE_SCALES.items())
    for place, phase in enumerate(_LE_PHASES)
)


class UnusableStreamError(Exception):
    """The stream cannot be estimated. The message gives the cause and the remedy."""


@dataclass(frozen=True, slots=True)
class ChannelMap:
    channels: tuple[Channel, ...]
    estimators: tuple[str, ...]
    line: LineSettings | None = None


def scl_entry(candidates: Sequence[SclStream], publisher: Publisher) -> SclStream | None:
    """Of the control blocks with the publisher's svID, the one that its frames fit best."""

    def fit(entry: SclStream) -> tuple[bool, ...]:
        return (
            len(entry.channels) * sv.PAIR_BYTES == publisher.data_bytes,
            entry.appid == publisher.appid,
            entry.destination is not None and entry.destination.hex(":") == publisher.destination,
            entry.conf_rev == publisher.conf_rev,
        )

    best = max(candidates, key=fit, default=None)
    if best and any(fit(e) == fit(best) and e.channels != best.channels for e in candidates):
        raise UnusableStreamError(
            "several control blocks of the SCL file fit its frames, with different data sets: "
            "give its layout in config"
        )
    return best


def sv_channels(
    data_bytes: int | None, listed: StreamSettings | None, scl: SclStream | None
) -> tuple[Channel, ...]:
    """The measured channels. Before any frame has come, `data_bytes` is None."""
    if listed and listed.layout:
        return _fitting(_of_layout(listed.layout), data_bytes, "its layout in config")
    if scl and scl.problem:
        raise UnusableStreamError(f"in the SCL file, {scl.problem}")
    if scl:
        # Counts of an unknown size are not amperes or volts.
        channels = tuple(
            Channel(c.name, c.kind, c.phase, c.scale, c.offset)
            if c.scale
            else Channel(c.name, "unknown", c.phase)
            for c in scl.channels
        )
        return _fitting(channels, data_bytes, "its data set in the SCL file")
    if data_bytes in (None, len(LE_LAYOUT) * sv.PAIR_BYTES):
        return LE_LAYOUT
    count, rest = divmod(data_bytes or 0, sv.PAIR_BYTES)
    if rest or not count:
        raise UnusableStreamError(
            f"its {data_bytes} bytes of data are not pairs of a 32-bit value and a quality word"
        )
    return _fitting(tuple(Channel(f"ch{n}") for n in range(1, count + 1)), data_bytes, "")


def block_channels(own: Sequence[Channel], listed: StreamSettings | None) -> tuple[Channel, ...]:
    """A block's channels have names, by which a layout finds them."""
    described = {str(c.name).casefold(): c for c in listed.layout} if listed else {}
    return tuple(_changed(c, described.get(c.name.casefold(), ChannelSettings())) for c in own)


def make_channel_map(
    channels: Sequence[Channel], listed: StreamSettings | None, estimator: str
) -> ChannelMap:
    if listed is None:
        return ChannelMap(tuple(channels), (estimator,) * len(channels))
    changes = {name.strip().casefold(): change for name, change in listed.channels.items()}
    names = [channel.name.casefold() for channel in channels]
    for name in listed.channels:
        if name.strip().casefold() not in names:
            raise UnusableStreamError(
                f"config changes its channel {name!r}, but its channels are "
                f"{', '.join(channel.name for channel in channels)}"
            )
    own = [changes.get(name, ChannelSettings()) for name in names]
    changed = tuple(map(_changed, channels, own))
    if len({channel.name for channel in changed}) < len(changed):
        raise UnusableStreamError("config gives two of its channels one name")
    laid_out = {str(entry.name).casefold(): entry.estimator for entry in listed.layout}
    estimators = tuple(
        change.estimator or laid_out.get(name) or listed.estimator or estimator
        for name, change in zip(names, own, strict=True)
    )
    return ChannelMap(changed, estimators, listed.line)


def _of_layout(layout: Sequence[ChannelSettings]) -> tuple[Channel, ...]:
    """A current or voltage with no scale has that of 9-2LE."""
    return tuple(
        _changed(Channel("", scale=_LE_SCALES.get(entry.kind or "unknown", 1.0)), entry)
        for entry in layout
    )


def _changed(channel: Channel, change: ChannelSettings) -> Channel:
    return replace(channel, **change.model_dump(exclude={"estimator"}, exclude_none=True))


def _fitting(
    channels: tuple[Channel, ...], data_bytes: int | None, origin: str
) -> tuple[Channel, ...]:
    if data_bytes not in (None, len(channels) * sv.PAIR_BYTES):
        raise UnusableStreamError(
            f"{origin} has {len(channels)} channels, but its frames have {data_bytes} bytes of "
            f"data, at {sv.PAIR_BYTES} a channel"
        )
    if not 0 < len(channels) <= MAX_CHANNELS:
        raise UnusableStreamError(
            f"it has {len(channels)} channels; a stream may have 1 to {MAX_CHANNELS}"
        )
    return channels

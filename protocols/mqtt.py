"""MQTT 3.1.1 packets, for where a client library costs too much CPU per message."""

from collections.abc import Iterable
from functools import lru_cache

from protocols.errors import DecodeError

PUBLISH = 0x30
RETAIN = 0x01
_MOST_LENGTH_BYTES = 4


def packet(kind: int, body: bytes) -> bytes:
    return _header(kind, len(body)) + body


@lru_cache(maxsize=1024)
def _header(kind: int, size: int) -> bytes:
    head = [kind]
    while size >= 0x80:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*head, size])


def text_field(text: str) -> bytes:
    encoded = text.encode()
    return len(encoded).to_bytes(2) + encoded


def publish_packet(topic: str, payload: bytes, *, retain: bool) -> bytes:
    """A PUBLISH packet at QoS 0."""
    return packet(PUBLISH | retain, text_field(topic) + payload)


def publish_packets(topic_fields: Iterable[bytes], payloads: Iterable[bytes]) -> bytes:
    """PUBLISH packets at QoS 0, one after another. The topics are as `text_field` gives them."""
    parts: list[bytes] = []
    for topic, payload in zip(topic_fields, payloads, strict=True):
        parts += _header(PUBLISH, len(topic) + len(payload)), topic, payload
    return b"".join(parts)


def find_body(data: bytes, start: int) -> tuple[int, int] | None:
    """Where the body of the packet at `start` begins and ends, which may be beyond `data`.

    None if `data` ends within the packet's header.
    """
    size = 0
    for place, byte in enumerate(data[start + 1 : start + 1 + _MOST_LENGTH_BYTES]):
        size |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return start + place + 2, start + place + 2 + size
    if len(data) > start + _MOST_LENGTH_BYTES:
        raise DecodeError("length", "the length of an MQTT packet has more than four bytes")
    return None


def read_publish(data: bytes, begin: int, end: int) -> tuple[str, bytes]:
    """The topic and the payload in the body of a PUBLISH packet at QoS 0."""
    topic_end = begin + 2 + int.from_bytes(data[begin : begin + 2])
    if topic_end > end:
        raise DecodeError("length", "the topic of an MQTT message is longer than its packet")
    return data[begin + 2 : topic_end].decode(errors="replace"), data[topic_end:end]

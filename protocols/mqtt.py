"""Encodes MQTT 3.1.1 packets directly, where a client library costs too much CPU per message."""

PUBLISH = 0x30


def packet(kind: int, body: bytes) -> bytes:
    head, size = [kind], len(body)
    while size >= 0x80:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*head, size]) + body


def text_field(text: str) -> bytes:
    encoded = text.encode()
    return len(encoded).to_bytes(2) + encoded


def publish_packet(topic: str, payload: bytes, *, retain: bool) -> bytes:
    """A PUBLISH packet at QoS 0."""
    return packet(PUBLISH | retain, text_field(topic) + payload)

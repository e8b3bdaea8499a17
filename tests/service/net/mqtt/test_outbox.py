from functools import partial

from service.net.mqtt.outbox import MAX_FRESH_BYTES, MAX_FRESH_MESSAGES, Message, Outbox


def filled(topics, payload=b""):
    """An outbox, and the topics of the messages that it gives up."""
    outbox, lost = Outbox(), []
    for topic in topics:
        done = partial(lambda topic, sent: sent or lost.append(topic), topic)
        outbox.put_fresh(Message(topic, payload, done))
    return outbox, lost


def test_too_many_messages_or_bytes_push_out_the_oldest():
    assert filled(map(str, range(MAX_FRESH_MESSAGES + 2)))[1] == ["0", "1"]
    assert filled("abc", bytes(MAX_FRESH_BYTES // 2 - 16))[1] == ["a"]


def test_age_ends_fresh_messages_only():
    outbox, lost = filled("ab")
    outbox.put_lasting(Message("event", b""))
    outbox.expire(0)
    assert lost == ["a", "b"]
    assert [message.topic for message in outbox.take(9)] == ["event"]
    assert not outbox.filled.is_set()


def test_withdrawing_a_topic_leaves_the_others_in_order():
    outbox, lost = filled("abacad")
    outbox.put_lasting(Message("a", b""))
    outbox.withdraw("a")
    assert (lost, len(outbox)) == (["a"] * 3, 3)
    outbox.expire(0)
    assert lost[3:] == ["b", "c", "d"]

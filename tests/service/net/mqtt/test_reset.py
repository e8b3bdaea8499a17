"""A broker that dies with messages on their way to us."""

import asyncio
import socket
import struct

import uvloop

from service.config.network import BrokerAddress, MqttSettings
from service.net.mqtt.connection import Connection
from service.net.mqtt.outbox import Message

CONNACK, PUBLISH = b"\x20\x02\x00\x00", b"\x30\x04\x00\x01ax"


def test_a_reset_behind_unread_messages_is_noticed_at_the_next_write_with_no_traceback():
    async def reset_twice(server):
        loop, errors, received = asyncio.get_running_loop(), [], asyncio.Event()
        loop.set_exception_handler(lambda _, context: errors.append(context))
        address = BrokerAddress(*server.getsockname())
        async with Connection(
            address, MqttSettings(), on_message=lambda *_: received.set()
        ) as ours:
            for _ in range(2):
                peer, _ = await loop.sock_accept(server)
                await loop.sock_recv(peer, 1000)
                peer.send(CONNACK)
                await ours.connected.wait()
                received.clear()
                ours.failed.clear()
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                peer.send(PUBLISH * 5)
                peer.close()
                await received.wait()
                ours.outbox.put_fresh(Message("b", b"x"))
                await ours.failed.wait()
        return errors

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        assert uvloop.run(asyncio.wait_for(reset_twice(server), 60)) == []

"""The baseline for CPU time: a paho client that takes the input topics, and does nothing else."""

import json
import sys
from pathlib import Path

import paho.mqtt.client as paho

if __name__ == "__main__":
    path = Path(sys.argv[1])
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("svpmu/in/#")
    client.on_subscribe = lambda *_: path.with_name("ready").touch()
    client.on_message = lambda *_: None
    client.connect("127.0.0.1", json.loads(path.read_text())["port"])
    client.loop_forever()

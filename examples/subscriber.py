"""Prints each report's phase A current. Start `svpmu demo`, then: python subscriber.py [PORT]"""

import json
import sys

from paho.mqtt import subscribe


def show(client, userdata, message):
    report = json.loads(message.payload)
    current = report["phasors"].get("Ia")
    if current and current["valid"]:
        text = f"{current['magnitude']:.1f} A at {current['angle_deg']:.1f} deg"
    else:
        text = "no valid phasor"
    print(f"{report['time']:.2f} {report['stream']!r} Ia: {text}", flush=True)


port = int(sys.argv[1]) if len(sys.argv) > 1 else 1883
subscribe.callback(show, "svpmu/phasor/#", hostname="127.0.0.1", port=port)

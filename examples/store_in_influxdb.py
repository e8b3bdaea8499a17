"""Stores the flat topic in the database `svpmu` of InfluxDB 1.x, as the measurement `phasors`.

Start `influxd` and `SVPMU_MQTT_FLAT_RATE=10 svpmu demo`, then:
python store_in_influxdb.py [MQTT_PORT [INFLUXDB_PORT]]
"""

import json
import sys
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from urllib.parse import quote

from paho.mqtt import subscribe

mqtt_port = int(sys.argv[1]) if len(sys.argv) > 1 else 1883
influxdb_port = int(sys.argv[2]) if len(sys.argv) > 2 else 8086


def post(path, body=""):
    """Returns what went wrong, or None."""
    try:
        with closing(HTTPConnection("127.0.0.1", influxdb_port, timeout=5)) as influxdb:
            influxdb.request("POST", path, body.encode())
            answer = influxdb.getresponse()
            return answer.read().decode() if answer.status >= 300 else None
    except (OSError, HTTPException) as error:
        return str(error)


def store(client, userdata, message):
    report = json.loads(message.payload)
    # Percent-encoding keeps a name with a space or a comma from breaking the line protocol.
    stream = quote(report.pop("stream"), safe="")
    time_us = round(report.pop("time") * 1e6)
    # An invalid value is null. InfluxDB has no null, so its field is left out, which draws a gap.
    fields = ",".join(f"{key}={json.dumps(v)}" for key, v in report.items() if v is not None)
    if problem := post(
        "/write?db=svpmu&precision=u", f"phasors,stream={stream} {fields} {time_us}"
    ):
        print(f"a report is lost: {problem}", file=sys.stderr, flush=True)


if problem := post("/query?q=CREATE+DATABASE+svpmu"):
    sys.exit(f"InfluxDB on port {influxdb_port}: {problem}")
subscribe.callback(store, "svpmu/flat/#", hostname="127.0.0.1", port=mqtt_port)

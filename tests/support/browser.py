"""Headless Chromium, driven by its DevTools protocol."""

import base64
import itertools
import json
import os
import tempfile
from pathlib import Path

from websockets.sync.client import connect

from tests.support.processes import Process
from tests.support.tools import require, wait_for

_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-extensions",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--hide-scrollbars",
    "--remote-debugging-port=0",
    # Names under .test are loopback, and no other name resolves.
    "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Browser(Process):
    """One tab. `requests` has every URL it asked for, and `errors` what its console showed."""

    def __init__(self, *flags):
        self._profile = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
        profile = f"--user-data-dir={self._profile.name}"
        super().__init__([require("chromium"), *_FLAGS, *as_root, profile, *flags, "about:blank"])
        announced = Path(self._profile.name, "DevToolsActivePort")
        port, path = self.wait_until(
            lambda: announced.exists() and "\n" in (text := announced.read_text()) and text.split(),
            "Chromium listens",
        )
        self._socket = connect(
            f"ws://127.0.0.1:{port}{path}", max_size=None, max_queue=None, proxy=None
        )
        self._numbers, self._session = itertools.count(), {}
        self.requests, self.errors = [], []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")
        self.resize(1440, 1000)

    def __exit__(self, *details):
        self._socket.close()
        super().__exit__(*details)
        self._profile.cleanup()

    def call(self, method, **params):
        number = next(self._numbers)
        self._socket.send(
            json.dumps({"id": number, "method": method, "params": params, **self._session})
        )
        while (message := json.loads(self._socket.recv(60))).get("id") != number:
            self._note(message.get("method"), message.get("params"))
        assert "error" not in message, message
        return message["result"]

    def open(self, url):
        self.call("Page.navigate", url="about:blank")
        self.requests, self.errors = [], []
        self.call("Page.navigate", url=url)
        self.wait("document.readyState === 'complete'")

    def evaluate(self, expression):
        found = self.call(
            "Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def wait(self, expression):
        return wait_for(lambda: self.evaluate(expression), expression)

    def text(self, selector):
        """What a reader sees: nothing, if it is hidden."""
        node = f"document.querySelector({json.dumps(selector)})"
        return self.evaluate(f"{node}?.checkVisibility() ? {node}.innerText : ''")

    def wait_for_text(self, selector, text):
        wait_for(lambda: text in self.text(selector), f"{text!r} in {selector}")

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def theme(self, name):
        features = [{"name": "prefers-color-scheme", "value": name}]
        self.call("Emulation.setEmulatedMedia", features=features)

    def screenshot(self, path):
        Path(path).write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))

    def _note(self, method, params):
        if method == "Network.requestWillBeSent":
            self.requests.append(params["request"]["url"])
        elif method == "Network.webSocketCreated":
            self.requests.append(params["url"])
        elif method == "Runtime.exceptionThrown":
            self.errors.append(params["exceptionDetails"])
        elif method == "Log.entryAdded" and params["entry"]["level"] == "error":
            self.errors.append(params["entry"]["text"])

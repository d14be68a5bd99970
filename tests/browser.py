"""Headless Chromium with no network, driven through its DevTools protocol."""

import json
import os
import signal
import subprocess
import time
from contextlib import contextmanager
from itertools import count

from websockets.sync.client import connect

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--window-size=1000,1400",
    "--remote-debugging-port=0",
]
SECONDS = 120


class Tab:
    """`problems` gathers the page's errors, and its requests for anything outside itself."""

    def __init__(self, socket):
        self._socket, self._ids, self._session = socket, count(1), {}
        self.problems = []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def _next(self):
        message = json.loads(self._socket.recv(SECONDS))
        method, details = message.get("method"), message.get("params", {})
        is_request = method == "Network.requestWillBeSent"
        if (
            method in ("Runtime.exceptionThrown", "Page.javascriptDialogOpening")
            or (method == "Log.entryAdded" and details["entry"]["level"] == "error")
            or (is_request and not details["request"]["url"].startswith(("file:", "data:")))
        ):
            self.problems.append(str(details)[:1000])
        return message

    def call(self, method, **params):
        id_ = next(self._ids)
        self._socket.send(
            json.dumps({"id": id_, "method": method, "params": params, **self._session})
        )
        while (message := self._next()).get("id") != id_:
            pass
        return message["result"]

    def open(self, path):
        self.call("Page.navigate", url=path.as_uri())
        while self._next().get("method") != "Page.loadEventFired":
            pass

    def evaluate(self, script):
        found = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in found, found["exceptionDetails"]
        return found["result"].get("value")


@contextmanager
def browser(folder):
    """Start Chromium with its profile in `folder`, and give a tab of it."""
    flags = [*FLAGS, f"--user-data-dir={folder}"] + ["--no-sandbox"] * (os.geteuid() == 0)
    process = subprocess.Popen(["chromium", *flags], stderr=subprocess.DEVNULL, process_group=0)
    try:
        address, deadline = folder / "DevToolsActivePort", time.monotonic() + SECONDS
        while not (address.exists() and len(address.read_text().split()) == 2):
            assert time.monotonic() < deadline and process.poll() is None, "Chromium did not start"
            time.sleep(0.05)
        port, path = address.read_text().split()
        with connect(f"ws://127.0.0.1:{port}{path}", max_size=None, proxy=None) as socket:
            yield Tab(socket)
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()

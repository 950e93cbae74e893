"""Headless Chromium, driven through its debugging pipe."""

import json
import os
import select
import shutil
import subprocess

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
_OPTIONS = (
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
)
_PATIENCE = 120  # seconds


class Browser:
    def __init__(self, profile):
        # Chromium reads commands from descriptor 3 and answers on 4.
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        options = [*_OPTIONS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen([*shell, CHROMIUM, *options], bufsize=0, **pipes)
        self._unread, self._sent, self._session, self._events = b"", 0, {}, []
        target = self.call("Target.createTarget", url="about:blank")["targetId"]
        self._session = self.call("Target.attachToTarget", targetId=target, flatten=True)
        for domain in ("Page", "Network", "Log", "Runtime"):
            self.call(f"{domain}.enable")

    def open(self, path, width):
        """What else the page asked for, other than its own embedded data, and its errors."""
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=800, deviceScaleFactor=1, mobile=False)
        self._events = []
        self.call("Page.navigate", url=path.as_uri())
        while not self._of("Page.loadEventFired"):
            self._events.append(self._read())
        self.value("1")
        asked = [event["request"]["url"] for event in self._of("Network.requestWillBeSent")]
        errors = self._of("Log.entryAdded") + self._of("Runtime.exceptionThrown") + self._of("Runtime.consoleAPICalled")
        return [url for url in asked if url != path.as_uri() and not url.startswith("data:")], errors

    def value(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"]["value"]

    def call(self, method, **parameters):
        self._sent += 1
        command = {"id": self._sent, "method": method, "params": parameters} | self._session
        self._process.stdin.write(json.dumps(command).encode() + b"\0")
        while (message := self._read()).get("id") != self._sent:
            self._events.append(message)
        return message["result"]

    def close(self):
        """Chromium leaves when its pipe is closed."""
        self._process.communicate(timeout=_PATIENCE)

    def _of(self, method):
        return [event["params"] for event in self._events if event.get("method") == method]

    def _read(self):
        while b"\0" not in self._unread:
            ready = select.select([self._process.stdout], [], [], _PATIENCE)[0]
            chunk = self._process.stdout.read(1 << 20) if ready else b""
            assert chunk, "Chromium did not answer"
            self._unread += chunk
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

"""A real `fbserve up`, as its own process."""

import copy
import http.client
import json
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import uvloop
import yaml
from prometheus_client.parser import text_string_to_metric_families

from fbserve.bench.client import Target, replay
from fbserve.policy.targets import Targets
from fbserve.supervisor.process import is_alive
from tests.support import eventually, free_port

MODEL = "distilbert/distilgpt2"
DEVICE = "llama3.1-8b-a800"
EMULATED = {"model": MODEL, "emulate": DEVICE, "profile": DEVICE}


def tokens(count):
    return random.choices(range(1000, 9000), k=count)


def events(response):
    """The JSON events of a stream, as they come."""
    for line in response:
        if line.startswith(b"data: {"):
            yield json.loads(line[6:])


def last_event(response):
    event = None
    with suppress(OSError, http.client.HTTPException):
        for event in events(response):  # noqa: B007
            pass
    return event


def assert_no_quicker(step, a_ms, b_ms):
    """A busy machine adds any time to a step. test_gpu_traits.py holds calibration to the true values."""
    assert step["a_ms"] + 500 * step["b_ms"] > 0.9 * (a_ms + 500 * b_ms)


def rank_of(response):
    assert response.status == 200
    return int(response.headers["x-fbserve-rank"])


def on(rank):
    return {"X-data-parallel-rank": str(rank)}


def descendants_until_it_ends(process):
    family = set()
    while is_alive(process):
        with suppress(psutil.Error):
            family.update(process.children(recursive=True))
        time.sleep(0.2)
    return family


def _words(process):
    with suppress(psutil.Error):
        return process.cmdline()
    return []


class Server:
    """`sabotage` is Python that runs first in each of the server's processes."""

    def __init__(self, folder, config, words=(), env=None, sabotage=None):
        folder.mkdir(exist_ok=True)
        self.config = {"port": free_port(), **config}
        self.port = self.config["port"]
        self.model = str(folder.resolve()) if config["model"] == "." else config["model"]
        self.url = f"http://127.0.0.1:{self.port}"
        self.key = {"Authorization": f"Bearer {config['api_key']}"} if "api_key" in config else {}
        self.path = folder / "config.yaml"
        self.path.write_text(yaml.safe_dump(self.config, sort_keys=False))
        env = {**os.environ, **(env or {})}
        if sabotage:
            (folder / "sitecustomize.py").write_text(sabotage)
            env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(folder), env.get("PYTHONPATH")]))
        self._log = folder / "log"
        self._family = set()
        with self._log.open("wb") as log:
            command = [sys.executable, "-m", "fbserve", "up", self.path, *words]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=env, start_new_session=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        print(self.log[-6000:])

    def kill(self):
        for process in self.family():
            with suppress(psutil.Error):
                process.kill()
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    def family(self):
        """Every process that the server was ever seen to start."""
        if self.process.returncode is None:  # Once it has ended, its id may be another's.
            with suppress(psutil.Error):
                self._family |= set(psutil.Process(self.process.pid).children(recursive=True))
        return self._family

    def engines(self):
        return [process for process in self.family() if is_alive(process) and "EngineCor" in process.name()]

    def named(self, title):
        return [p for p in self.family() if is_alive(p) and "".join(_words(p)).strip().endswith(title)]

    def engine(self, rank):
        return eventually(lambda: self.named(f"EngineCore_DP{rank}"))[0]

    def through(self, index):
        """A client whose next request goes to one API server."""
        (owner,), others = self.named(f"APIServer_{index}"), []
        while True:  # the server with the fewest connections takes the next
            others.append(connection := self.connect())
            connection.request("GET", "/health")
            connection.getresponse().read()
            if any(each.raddr == connection.sock.getsockname() for each in owner.net_connections("tcp")):
                break
        for other in others[:-1]:
            other.close()
        client = copy.copy(self)
        client.connect = lambda: connection
        return client

    def connect(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=300)

    def wait_for(self, text="is ready"):
        eventually(lambda: (self.family() and text in self.log) or self.process.poll() is not None, 600)
        assert text in self.log
        return self

    def reload(self, **changes):
        """Returns once the server has taken the changes, which must include its default targets."""
        self.config |= changes
        self.path.write_text(yaml.safe_dump(self.config, sort_keys=False))
        before = self.status()["targets"]
        self.process.send_signal(signal.SIGUSR1)
        eventually(lambda: self.status()["targets"] != before)

    def ends(self):
        """The exit code, once nothing is left."""
        eventually(lambda: self.family() is not None and self.process.poll() is not None, 300)
        eventually(lambda: not any(map(is_alive, self.family())), 10)
        return self.process.returncode

    def request(self, method, path, body=None, headers=None):
        connection = self.connect()
        sent = {"Content-Type": "application/json", "Connection": "close", **self.key, **(headers or {})}
        connection.request(method, path, body and json.dumps(body), {k: v for k, v in sent.items() if v is not None})
        return connection.getresponse()

    def post(self, path, body, headers=None):
        return self.request("POST", path, {"model": self.model, **body}, headers)

    def complete(self, prompt=8, max_tokens=4, headers=None, **more):
        prompt = tokens(prompt) if isinstance(prompt, int) else prompt
        body = {"prompt": prompt, "max_tokens": max_tokens, "ignore_eos": True, "temperature": 0, **more}
        return self.post("/v1/completions", body, headers)

    def stream(self, max_tokens, **more):
        """Returns once it has begun, and not as soon as its headers have come."""
        response = self.complete(max_tokens=max_tokens, stream=True, **more)
        while response.status == 200 and response.peek(1).startswith(b":"):
            response.readline(), response.readline()
        return response

    def replay(self, requests, headers=None):
        target = Target(self.url, self.model, {**self.key, **(headers or {})})
        return uvloop.run(replay(target, requests, Targets())).outcomes

    def status(self):
        return json.load(self.request("GET", "/fbserve/status"))

    def rank(self, index=0):
        return self.status()["ranks"][index]

    def states(self):
        return [rank["state"] for rank in self.status()["ranks"]]

    def wait_until_idle(self):
        busy = ("prefilling", "decoding", "deferred", "background")
        eventually(lambda: not any(rank[key] for rank in self.status()["ranks"] for key in busy))

    def budgets_return(self):
        """A step may still be in flight when the last request leaves, and counts against the budget until it lands."""
        self.wait_until_idle()
        eventually(lambda: all(abs(r["budget_tokens"] - r["idle_budget_tokens"]) <= 2 for r in self.status()["ranks"]))

    def samples(self):
        families = text_string_to_metric_families(self.request("GET", "/metrics").read().decode())
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        return sum(s.value for s in self.samples() if s.name == name and labels.items() <= s.labels.items())

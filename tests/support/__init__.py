import atexit
import json
import time
from contextlib import ExitStack
from pathlib import Path

from click.testing import CliRunner

from fbserve.bench.ports import reserved_port
from fbserve.cli import main

ROOT = Path(__file__).resolve().parents[2]
_PORTS = ExitStack()
atexit.register(_PORTS.close)


def free_port():
    """It stays reserved for the whole run, so that a server can also start there again."""
    return _PORTS.enter_context(reserved_port())


def fbserve(*words):
    """Run a command in this process. Anything but a clean exit is raised, as the user would see a traceback."""
    return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)


def fbserve_json(*words):
    result = fbserve(*words, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def logged(path):
    """The whole lines of a request log. A reader can catch the server's last write half done."""
    return [json.loads(line) for line in path.read_bytes().split(b"\n")[:-1]] if path.exists() else []


def eventually(condition, seconds=30):
    """The condition's first true value. The limit is there to end a hang, not to time anything."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return value

"""`fbserve init --running`, on processes that have a server's arguments."""

import os
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest

from fbserve.errors import UserError
from fbserve.init import running
from fbserve.init.conversion import convert, with_config_outside
from fbserve.init.running import running_line


@pytest.fixture
def start(write, monkeypatch):
    """Only the processes that a test starts are seen, since others on this machine may run vLLM."""
    program, every = write("import sys\nprint(flush=True)\nsys.stdin.read()", "bin/vllm"), psutil.process_iter
    monkeypatch.setattr(
        running.psutil, "process_iter", lambda *a: (p for p in every(*a) if p in psutil.Process().children(True))
    )
    with ExitStack() as stack:

        def start(*words, before=(), **variables):
            command, pipe = [*before, sys.executable, program, "serve", *words], subprocess.PIPE
            env = {"PATH": os.environ["PATH"], **variables}
            process = stack.enter_context(
                subprocess.Popen(command, stdin=pipe, stdout=pipe, env=env, cwd=program.parent)
            )
            process.stdout.readline()
            return process.pid

        start.folder = program.parent.resolve()
        yield start


def test_it_takes_the_true_arguments_variables_and_folder_and_writes_no_secret(start):
    variables = {"CUDA_VISIBLE_DEVICES": "2", "VLLM_API_KEY": "s3cret", "HF_TOKEN": "s3cret", "EDITOR": "vi"}
    start("./m", "--chat-template", "${x} y", "--config", "own.yaml", before=["timeout", "60"], **variables)
    line = running_line(0)
    assert with_config_outside(line) == ["./m", "--chat-template", "$${x} y", "--config", f"{start.folder}/own.yaml"]
    draft = convert({"model": "./m"}, line)
    assert (draft.config["model"], draft.config["host"]) == (f"{start.folder}/m", "0.0.0.0")
    assert draft.config["env"] == {"CUDA_VISIBLE_DEVICES": "2", "HF_TOKEN": "${HF_TOKEN}"}
    assert draft.config["api_key"] == "${FBSERVE_API_KEY}" and "s3cret" not in draft.text()


def test_no_server_several_and_another_process_each_say_what_to_do(start):
    for pid, advice in ((0, "Start it first"), (os.getpid(), "is no 'vllm serve'"), (2**22 + 1, "not running")):
        with pytest.raises(UserError, match=advice):
            running_line(pid)
    first, second = start("a"), start("b")
    with pytest.raises(UserError, match=f"Several .*{first}.* --running"):
        running_line(0)
    assert running_line(second).words == ["b"]

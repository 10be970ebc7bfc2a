"""The launcher's process. The supervisor sends its task on standard input, and later what a reload changes."""

import os
import signal
import sys
import traceback
from dataclasses import replace
from multiprocessing.connection import Connection

from fbserve.engine import environment
from fbserve.errors import UserError
from fbserve.runtime.logs import set_up_logging
from fbserve.server.cpu import count_api_servers
from fbserve.server.intake import raise_file_limit
from fbserve.supervisor.task import Task


def main() -> int:
    supervisor = Connection(os.dup(sys.stdin.fileno()))
    task: Task = supervisor.recv()
    set_up_logging()
    environment.keep_titles()
    raise_file_limit(task.config.limits.open_requests)
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # in all our processes, should a whole unit be sent it
    try:
        servers = count_api_servers(task.config) if task.action == "serve" else 1
        if task.action == "check":
            os.environ["VLLM_LOGGING_STREAM"] = "ext://sys.stderr"  # the output is the settings alone
        else:
            task = replace(task, config=replace(task.config, api_servers=servers))
        environment.prepare(task.config, task.local_ranks or task.config.ranks)
        if servers > 1:
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = str(task.scratch)
        environment.require_device(task.action == "check")
        from fbserve.engine.launcher import launch  # vLLM reads the environment as it is imported

        return launch.run(task, supervisor)
    except UserError as error:
        print(f"Error: {error}", file=sys.stderr)
    except Exception:
        traceback.print_exc()
    return 1


if __name__ == "__main__":
    code = main()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)  # vLLM's exit handlers would wait on engines that may be hung

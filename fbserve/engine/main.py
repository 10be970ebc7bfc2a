"""The server process. The supervisor starts it, and sends its task on standard input."""

import os
import pickle
import sys
import traceback

from fbserve.engine import environment
from fbserve.errors import UserError
from fbserve.runtime.logs import set_up_logging
from fbserve.supervisor.task import Task


def main() -> int:
    task: Task = pickle.load(sys.stdin.buffer)
    set_up_logging()
    try:
        environment.prepare(task.config, task.local_ranks or task.config.ranks)
        from fbserve.engine.launcher import launch  # vLLM reads the environment as it is imported

        return launch.run(task)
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

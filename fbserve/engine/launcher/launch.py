"""Starting vLLM for a task."""

import signal
from dataclasses import replace
from typing import Any

import uvloop
from vllm.entrypoints.cli.serve import run_headless
from vllm.entrypoints.launchers.launcher import setup_server
from vllm.usage.usage_lib import UsageContext
from vllm.v1.engine.exceptions import EngineDeadError

from fbserve.config.schema import Config
from fbserve.engine import arguments
from fbserve.engine.api import facts, warmup
from fbserve.engine.api.client import FairClient
from fbserve.engine.api.serving import Service
from fbserve.errors import UserError
from fbserve.runtime.logs import log
from fbserve.runtime.notify import notify
from fbserve.server.board import Board
from fbserve.supervisor.task import Task, check_port


def run(task: Task) -> int:
    config = task.config
    if task.action == "headless":
        return _run_headless(task)
    if task.action == "check":
        arguments.parse(config)
        return 0
    config, args, engine_args, vllm_config = (_for_calibration if task.action == "calibrate" else arguments.resolve)(
        config
    )
    log.info("starting %d %sengine(s) for %s", config.ranks, "emulated " if config.emulate else "", config.model)
    notify("STATUS=Loading the model")
    try:
        # Before the event loop and the socket exist, so that a forked engine inherits neither.
        client = FairClient.from_vllm_config(
            vllm_config,
            usage_context=UsageContext.OPENAI_API_SERVER,
            enable_log_requests=engine_args.enable_log_requests,
            aggregate_engine_logging=engine_args.aggregate_engine_logging,
            disable_log_stats=engine_args.disable_log_stats,
        )
    except RuntimeError:
        raise UserError("vLLM's engine did not start. Its own messages above give the cause.") from None
    board = Board(config)
    board.engine = facts.summary(config, vllm_config)
    client.attach(board)
    # The loop is never closed: the supervisor ends what is left, and closing would wait on open streams.
    loop = uvloop.new_event_loop()
    try:
        if task.action == "calibrate":
            assert task.output
            loop.run_until_complete(warmup.calibrate(client, config, task.seconds, task.output))
            return 0
        check_port(config)
        return loop.run_until_complete(Service(client, board, args).run(*setup_server(args, reuse_port=False)))
    except EngineDeadError:
        raise UserError("vLLM's engine died while warming up. Its own messages above give the cause.") from None


def _for_calibration(config: Config) -> arguments.Resolved:
    """One rank will do, unless the ranks share a model's experts."""
    resolved = arguments.resolve(config)
    if resolved.config.stock:
        raise config.origin.error(("model",), "the stock scheduler needs no profile. Just run 'fbserve up'.")
    if config.ranks == 1 or facts.in_lockstep(resolved.vllm_config):
        return resolved
    options = {name: value for name, value in config.vllm.items() if not name.startswith("data_parallel")}
    return arguments.resolve(replace(config, ranks=1, vllm=options))


def _run_headless(task: Task) -> int:
    """Engines only. The head sends them its settings, and decides when a drain is over."""
    forced: dict[str, Any] = {"headless": True, "api_server_count": 0, "data_parallel_start_rank": task.first_rank}
    args = arguments.resolve(task.config, forced | {"data_parallel_size_local": task.local_ranks}).args
    log.info("running rank(s) %d to %d for the head", task.first_rank, task.first_rank + task.local_ranks - 1)
    notify("READY=1")
    try:
        run_headless(args)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    raise UserError("An engine on this node stopped. Start the node again, and the head with it.")

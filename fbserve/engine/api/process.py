"""An API server's process, from the fork on."""

import os
import socket
import sys
import traceback
from collections.abc import MutableSequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

import uvloop
from vllm.usage.usage_lib import UsageContext
from vllm.utils.system_utils import set_process_title

from fbserve.engine.api import facts, warmup
from fbserve.engine.api.client import FairClient
from fbserve.engine.api.serving import Service
from fbserve.engine.api.transport import standing_in
from fbserve.engine.arguments import Resolved
from fbserve.errors import UserError
from fbserve.runtime import control
from fbserve.runtime.link import Link
from fbserve.server import threads
from fbserve.server.batches.store import Store
from fbserve.server.conversation_tracker import ConversationTracker
from fbserve.server.journal import Journal
from fbserve.server.log_file import LogFile
from fbserve.server.request_log import RequestLog
from fbserve.server.state import ServerState


@dataclass(frozen=True)
class Duty:
    """What all API servers inherit."""

    resolved: Resolved
    moves: bool  # the other ranks outlive a lost one
    http: tuple[str, socket.socket] | None = None
    calibration: tuple[float, Path] | None = None  # in place of serving: for how long, and where to
    journal: Journal | None = None
    loads: MutableSequence[int] | None = None
    conversations: ConversationTracker | None = None  # for the request log
    store: Store | None = None


def run(duty: Duty, index: int, addresses: dict[str, Any], pipe: Connection) -> NoReturn:
    """`addresses` are vLLM's `client_addresses`."""
    code = 1
    try:
        code = _run(duty, index, addresses, pipe)
    except UserError as error:
        pipe.send(control.Broken(str(error), is_advice=True))
    except Exception:
        traceback.print_exc()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)  # closing the loop would wait on open streams


def _run(duty: Duty, index: int, addresses: dict[str, Any], pipe: Connection) -> int:
    config, args, engine_args, vllm_config = duty.resolved
    count = config.api_servers or 1
    set_process_title("APIServer", str(index))
    vllm_config.parallel_config._api_process_rank = index
    if not config.stock:
        vllm_config.model_config.renderer_num_workers += threads.SPARE
    # vLLM's client would give up on a model that takes ten minutes to load, so it is made only afterwards.
    ranks = pipe.recv().ranks
    with standing_in(addresses["input_address"], [n.rank for n in ranks if n.standing is not control.Standing.UP]):
        client = FairClient.from_vllm_config(
            vllm_config,
            usage_context=UsageContext.OPENAI_API_SERVER,
            enable_log_requests=engine_args.enable_log_requests,
            aggregate_engine_logging=engine_args.aggregate_engine_logging,
            disable_log_stats=engine_args.disable_log_stats,
            client_addresses=addresses,
            client_count=count,
            client_index=index,
        )
    pipe.send(control.Connected())
    pipe.recv()  # so are the others. A step before then could kill an engine that one of them still waits for
    server_state = ServerState(config, count, duty.journal)
    server_state.engine = facts.summary(config, vllm_config)
    log = (
        RequestLog(LogFile(config.request_log), duty.conversations)
        if config.request_log and duty.conversations
        else None
    )
    client.attach(server_state, Link(pipe), duty.moves, log)
    loop = uvloop.new_event_loop()
    if duty.calibration:
        loop.run_until_complete(warmup.calibrate(client, config, *duty.calibration))
        return 0
    assert duty.http
    return loop.run_until_complete(Service(client, server_state, args, ranks, duty.store).run(*duty.http, duty.loads))

"""Filling in a request's line of the log from vLLM's outputs. Without a log, tokens don't come through here."""

import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any

from vllm.exceptions import VLLMClientError
from vllm.sampling_params import RequestOutputKind

from fbserve.engine.protocols import Sampling
from fbserve.server.request_log import Entry, RequestLog


async def recorded(
    outputs: AsyncGenerator[Any, None], params: Sampling, entry: Entry, log: RequestLog
) -> AsyncGenerator[Any, None]:
    kind, status = params.output_kind, None
    try:
        async with aclosing(outputs):
            async for output in outputs:
                tokens = sum([len(choice.token_ids) for choice in output.outputs])
                if kind is RequestOutputKind.FINAL_ONLY:
                    stats = output.metrics  # none with disable_log_stats
                    entry.got_whole(
                        tokens, time.monotonic(), stats.last_token_ts - stats.first_token_ts if stats else 0
                    )
                elif tokens := tokens - entry.tokens * (kind is RequestOutputKind.CUMULATIVE):
                    entry.got(tokens, time.monotonic())
                if output.finished:
                    entry.finish = next((each.finish_reason for each in output.outputs if each.finish_reason), "stop")
                entry.cached = output.num_cached_tokens
                yield output
    except Exception as error:
        status = int(getattr(error, "http_status", 400 if isinstance(error, ValueError | VLLMClientError) else 500))
        raise
    finally:
        log.end(entry, status)

"""Plug-ins for a server under test."""

import asyncio
import sys

from vllm import SamplingParams
from vllm.distributed.kv_transfer.kv_connector.v1 import decode_bench_connector
from vllm.engine.protocol import StreamingInput
from vllm.sampling_params import RequestOutputKind


class Realtime:
    """Streaming input over a websocket, as vLLM's own route gives it to a speech model: a token for each message."""

    def __init__(self, app):
        self._app = app

    async def __call__(self, scope, receive, send):
        if scope["type"] != "websocket":
            return await self._app(scope, receive, send)
        await receive()
        await send({"type": "websocket.accept"})

        async def inputs():
            while (await receive())["type"] == "websocket.receive":
                yield StreamingInput({"type": "token", "prompt_token_ids": [1000, 1001, 1002]})

        params = SamplingParams(max_tokens=1, output_kind=RequestOutputKind.DELTA)
        name = f"realtime-{id(asyncio.current_task())}"
        async for _ in scope["app"].state.engine_client.generate(inputs(), params, name):
            await send({"type": "websocket.send", "text": "token"})
        return None


class TalkativeConnector(decode_bench_connector.DecodeBenchConnector):
    """vLLM's connector that has the KV of any prompt. This one says when it is told to let a request's go."""

    def request_finished_all_groups(self, request, block_ids):
        if request.kv_transfer_params:
            print("let go of", request.kv_transfer_params["name"], file=sys.stderr, flush=True)
        return super().request_finished_all_groups(request, block_ids)

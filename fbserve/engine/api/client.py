"""vLLM's engine client, with admission and routing in front and the engines' reports behind."""

import asyncio
import copy
import logging
import random
import time
import uuid
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping
from contextlib import aclosing, suppress
from http import HTTPStatus
from types import SimpleNamespace
from typing import Any

from vllm import SamplingParams
from vllm.exceptions import GracefulHTTPError, VLLMClientError
from vllm.sampling_params import RequestOutputKind
from vllm.v1.engine.exceptions import EngineDeadError

from fbserve.engine.api.inbox import Inbox
from fbserve.engine.api.pauses import PauseAwareClient
from fbserve.engine.api.privacy import keep_media_apart
from fbserve.engine.api.rescue import OWN, RefusedError, Rescue
from fbserve.engine.api.sent import sent_of
from fbserve.engine.api.sharing import give_way_between_prompts, logprobs_each, share_threads
from fbserve.engine.api.transport import Transport, identity
from fbserve.engine.api.weights import changes_weights
from fbserve.engine.device import worker
from fbserve.engine.protocols import Adapter, OpenRequest, OutgoingRequest, Sampling
from fbserve.policy.predict.fit import Sample
from fbserve.policy.router.coordinator import Placement, Prompt
from fbserve.policy.router.prefix_index import block_hashes
from fbserve.runtime import wire
from fbserve.runtime.control import WeightsChanged
from fbserve.runtime.link import Link
from fbserve.server.calibration import Wave
from fbserve.server.cpu_monitor import CpuMonitor
from fbserve.server.entry import Entry
from fbserve.server.errors import HttpError
from fbserve.server.gate import Gate
from fbserve.server.peers import WeightsUpdated
from fbserve.server.privacy import own_salt
from fbserve.server.recorder import FAULTS
from fbserve.server.request_log import RequestLog
from fbserve.server.state import ServerState
from fbserve.server.ticket import Ticket, current_ticket

_LONG_QUEUE = 2000  # requests


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """vLLM's routes log tracebacks as a refusal or a client's mistake unwinds them, and neither is a fault."""
    ticket = current_ticket.get()
    return not (record.exc_info and ticket and (ticket.error or isinstance(record.exc_info[1], VLLMClientError)))


def _note(entry: Entry, output: Any) -> None:
    """Take in what a route is about to get."""
    now = time.monotonic()
    for choice in output.outputs:
        if entry.streamed and choice.token_ids:
            entry.got(choice.index, len(choice.token_ids), now)
        if choice.finish_reason in FAULTS:
            entry.finish = choice.finish_reason
    if output.finished:
        entry.finish, entry.last = entry.finish or "stop", now


class FairClient(PauseAwareClient):
    app_started: Callable[[Any], None]
    serving = False

    def attach(self, server_state: ServerState, link: Link, moves: bool, log: RequestLog | None) -> None:
        """Call once, before the event loop runs. `moves` says whether the other ranks outlive a lost one."""
        core = self.engine_core
        self._server_state = server_state
        self.link = link
        self.gate = Gate(server_state, self._stock_choice, log)
        self.cpu_monitor = CpuMonitor(server_state, core.client_index)
        self.transport = Transport(core, len(server_state.ranks))
        self.rescue = Rescue(self, self.transport, self.gate, self._describe_outgoing, moves)
        states = self.output_processor.request_states
        self.inbox = Inbox(core, states, self.gate, self.cpu_monitor, self.rescue, self.transport)
        if not server_state.config.stock:
            share_threads(self.renderer, self.model_config.renderer_num_workers)
            give_way_between_prompts(self.gate.turns)
        if self.model_config.is_multimodal_model:
            keep_media_apart(self.renderer)
        for handler in logging.getLogger("vllm").handlers:
            handler.addFilter(_is_worth_logging)

    def check_admission(self, n: int = 1, request_id: str | None = None) -> None:
        """vLLM's queue caps are for clients. Calibration's waves would pass them."""
        if not (request_id or "").startswith(OWN):
            super().check_admission(n, request_id)

    def generate(
        self, prompt: Any, sampling_params: Sampling, request_id: str, **kwargs: Any
    ) -> AsyncGenerator[Any, None]:
        """A plain function: a route calls it for all its prompts before it reads any, so they are admitted together."""
        ticket = current_ticket.get()
        if ticket is None or not isinstance(prompt, dict):
            return self._generate(prompt, self._with_order(sampling_params, None), request_id, **kwargs)
        if ticket.rank is not None:  # a later turn of a tool loop or a beam search, whose answer is promised
            ticket.arrived = time.monotonic()
            ticket.commit()
        decoder_prompt = prompt.get("decoder_prompt", prompt)
        salt, lora = own_salt(decoder_prompt.get("cache_salt")), kwargs.get("lora_request")
        ticket.prompts.append(self._describe(decoder_prompt, salt, sampling_params.n, lora))
        entry = self.gate.recorder.begin(ticket, sampling_params.output_kind is RequestOutputKind.DELTA)
        return self._admitted(ticket, len(ticket.prompts) - 1, entry, prompt, sampling_params, request_id, kwargs)

    async def abort(self, request_id: str | Iterable[str], internal: bool = False) -> None:
        processor, keys = self.output_processor, [request_id] if isinstance(request_id, str) else list(request_id)
        if not internal and (ticket := current_ticket.get()) and ticket.tenant:
            # Clients can choose the ids by which routes abort, so a tenant's request ends only its own sequences.
            named = (key for name in keys for key in processor.external_req_ids.get(name, ()))
            keys = [key for key in named if (sent := sent_of(processor.request_states[key])) and sent.ticket is ticket]
            internal = True
        if len(processor.request_states) > _LONG_QUEUE:
            self.transport.abort_soon(processor.abort_requests(keys, internal))
        else:
            await super().abort(keys, internal)

    async def add_request(self, *args: Any, **kwargs: Any) -> Any:
        """Every route comes through here. A tenant may lower its priority, and not raise it."""
        if (ticket := current_ticket.get()) and ticket.tenant:
            kwargs["priority"] = max(kwargs.get("priority", 0), 0)
        return await super().add_request(*args, **kwargs)

    async def collective_rpc(self, method: Any, *args: Any, **kwargs: Any) -> Any:
        """Every route that updates weights comes through here."""
        if changes_weights(method) and not self._server_state.weights_updated:
            self._server_state.peers.tell_all(WeightsUpdated())
            self.link.send(WeightsChanged("the weights have been updated while serving"))
        return await super().collective_rpc(method, *args, **kwargs)

    def _generate(self, *args: Any, **kwargs: Any) -> AsyncGenerator[Any, None]:
        outputs: AsyncGenerator[Any, None] = super().generate(*args, **kwargs)
        return outputs

    def _describe(self, prompt: dict[str, Any], salt: str | None, copies: int, lora: Adapter | None) -> Prompt:
        tokens = prompt.get("prompt_token_ids")
        if tokens is None:
            return Prompt(len(prompt.get("prompt_embeds", ())) or 1, (), copies)
        wanted = self._server_state.coordinator or self.gate.recorder.log
        if not (wanted and self.vllm_config.cache_config.enable_prefix_caching):
            return Prompt(len(tokens), (), copies)
        # Equal placeholder tokens may stand for different images. API servers are forks, so their hashes agree.
        besides = (salt, lora.lora_name if lora else None, str(prompt.get("mm_hashes")))
        return Prompt(len(tokens), block_hashes(tokens, besides), copies)

    def _describe_outgoing(self, request: OutgoingRequest) -> Prompt:
        media = [medium.identifier for medium in request.mm_features or ()] or None
        prompt = {"prompt_token_ids": request.prompt_token_ids, "mm_hashes": media}
        return self._describe(prompt, request.cache_salt, 1, request.lora_request)

    async def _admitted(
        self,
        ticket: Ticket,
        index: int,
        entry: Entry,
        prompt: Any,
        params: Sampling,
        request_id: str,
        kwargs: dict[str, Any],
    ) -> AsyncGenerator[Any, None]:
        rank, tag, pinned = 0, None, ticket.pinned
        ticket.running[request_id] = entry
        try:
            if index:
                await self.gate.intake.turn(ticket)
            if params.prompt_logprobs is not None:
                self.gate.count_logprobs(ticket, (entry.prompt or 0) * params.n * logprobs_each(params.prompt_logprobs))
            rank, tag = self.gate.admit(ticket, index, pinned, entry.streamed)
            kwargs["data_parallel_rank"] = entry.rank = rank
            entry.targets = ticket.targets
            while True:
                tagged = self._with_order(params, tag and wire.Order(tag=tag))
                try:
                    async with aclosing(self._generate(prompt, tagged, request_id, **kwargs)) as outputs:
                        async for output in outputs:
                            if not ticket.committed:
                                ticket.commit()
                            _note(entry, output)
                            yield output
                    return
                except RefusedError as refused:
                    if not ticket.committed:
                        raise self.gate.refuse_late(ticket, refused.note == wire.TURNED_AWAY) from None
                # Too late for a 429: the client has been promised an answer, as of a background response.
                assert tag
                tag = tag._replace(committed=True, provisional=False, sent=time.monotonic())
        except HttpError as error:
            ticket.fail(error)
            if not tag:
                await self._release_remote_blocks(params, request_id, pinned)
            # This only unwinds the route. The relay sends the error that is on the ticket.
            raise GracefulHTTPError(str(error), HTTPStatus(error.status)) from None
        except EngineDeadError:
            ticket.fail(HttpError(503, "The server stopped before it could answer. Retry, or use another.", 1))
            raise GracefulHTTPError(str(ticket.error), HTTPStatus.SERVICE_UNAVAILABLE) from None
        except Exception as error:
            status = getattr(error, "http_status", 400 if isinstance(error, ValueError | VLLMClientError) else 500)
            entry.error = HttpError(int(status), str(error))
            raise
        finally:
            if tag:
                self.gate.release(Placement(rank, tag.serial))
            while ticket.moves:
                self.gate.release(ticket.moves.pop())
            ticket.running.pop(request_id, None)
            entry.count_tokens()
            self.gate.recorder.ended(ticket, entry)

    def _with_order(self, params: Sampling, order: wire.Order | None) -> Sampling:
        """Clients can write `extra_args` too, so our key is always overwritten.

        With no KV connector, all that its parameters could do is to put a false count of hits in vLLM's metrics.
        """
        params = copy.copy(params)
        dropped = (wire.KEY,) if self._server_state.engine["kv_connector"] else (wire.KEY, "kv_transfer_params")
        extra = {key: value for key, value in (params.extra_args or {}).items() if key not in dropped}
        params.extra_args = {**extra, wire.KEY: order} if order else extra or None
        return params

    async def _release_remote_blocks(self, params: Sampling, request_id: str, rank: int | None) -> None:
        """A prefill node keeps blocks for a request that no engine here will see. vLLM forgets that in a stream."""
        transfer = (params.extra_args or {}).get("kv_transfer_params")
        if self._server_state.engine["kv_connector"] and transfer and transfer.get("do_remote_prefill"):
            rank = rank if rank in range(len(self._server_state.ranks)) else None
            await self.notify_kv_transfer_request_rejected(request_id, transfer, data_parallel_rank=rank)

    def _stock_choice(self) -> int:
        """Ask vLLM's balancer without sending anything, since admission needs the rank first."""
        core = self.engine_core
        if len(self._server_state.ranks) == 1:
            return 0
        probe = SimpleNamespace(request_id=wire.KEY, data_parallel_rank=None, pooling_params=None, resumable=False)
        engine = core.get_core_engine_for_request(probe)
        self.transport.forget(wire.KEY)
        return int(core.core_engines.index(engine))

    def ranks_with_work(self) -> set[int]:
        """By the requests that engines still owe, not by open connections: a client may be slow to read or to speak."""
        states: Mapping[str, OpenRequest] = self.output_processor.request_states
        owed = (key for key, state in states.items() if not (state.streaming_input and state.input_chunk_queue is None))
        unhindered = (key for key in owed if not self.inbox.is_behind(key))
        return {rank for rank in map(self.transport.rank_of, unhindered) if rank is not None}

    @property
    def broken(self) -> bool:
        return bool(self.errored)

    def fail_open_requests(self) -> None:
        self.output_processor.propagate_error(EngineDeadError())

    async def send(self, rank: int, message: wire.Order, prompt: int = 2, output: int = 1) -> None:
        """Run a request of our own, of random tokens that no cache holds."""
        vocabulary = self.model_config.get_vocab_size()
        tokens = random.choices(range(vocabulary // 8, vocabulary // 2), k=prompt)
        params = SamplingParams(max_tokens=output, ignore_eos=True, detokenize=False, extra_args={wire.KEY: message})
        params.skip_reading_prefix_cache = True  # a KV connector may claim to hold anything
        inputs = {"type": "token", "prompt_token_ids": tokens}
        async for _ in self._generate(inputs, params, f"{OWN}-{uuid.uuid4().hex}", data_parallel_rank=rank):
            pass

    async def run_wave(self, rank: int, wave: Wave, cut_off: float) -> list[Sample]:
        with suppress(TimeoutError):
            async with asyncio.timeout(min(cut_off, 1e6)):
                order = wire.Order(chunk=wave.chunk)
                sends = (self.send(rank, order, wave.prompt, wave.output) for _ in range(wave.requests))
                await asyncio.gather(*sends)
        samples, self.inbox.samples = self.inbox.samples, []
        return samples

    async def collect_in_workers(self, rank: int, mode: str) -> list[dict[str, float]]:
        call = self.transport.call("collective_rpc", worker.METHOD, None, (mode,), engine=identity(rank))
        return [stats for stats in await call if stats]

"""Seeing every request off to an engine, and to another if that one is lost."""

import time
import uuid
from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import Any

from vllm.exceptions import GracefulHTTPError

from fbserve.engine.api.resuming import resumed
from fbserve.engine.api.sent import Sent, sent_of
from fbserve.engine.api.sharing import MeteredLogprobs, logprobs_each
from fbserve.engine.api.transport import RankLostError, Transport
from fbserve.engine.protocols import OpenRequest, OutgoingRequest
from fbserve.policy.router.coordinator import Placement, Prompt
from fbserve.runtime import wire
from fbserve.server.errors import HttpError
from fbserve.server.gate import Gate
from fbserve.server.privacy import own_salt
from fbserve.server.ticket import Load, current_ticket

OWN = f"fbserve-{uuid.uuid4().hex}"  # begins the id of each request of our own, and no client can guess it
_MOST_LOSSES = 2
_BYTES_A_TOKEN = 8  # An engine takes as long over a prompt's token as over so many bytes of options.
_LOST = "The engine that ran this request was lost"


class RefusedError(GracefulHTTPError):
    """An engine has refused a request, with one of the notes in `wire`."""

    def __init__(self, note: str) -> None:
        super().__init__(note, HTTPStatus.TOO_MANY_REQUESTS)
        self.note = note


class Rescue:
    def __init__(
        self, client: Any, transport: Transport, gate: Gate, describe: Callable[[OutgoingRequest], Prompt], moves: bool
    ) -> None:
        """`moves` says whether the other ranks outlive a lost one."""
        self._client, self._transport, self._gate = client, transport, gate
        self._describe, self._moves = describe, moves
        self._states: Mapping[str, OpenRequest] = client.output_processor.request_states
        self._send, client.engine_core.add_request_async = client.engine_core.add_request_async, self._add
        model = client.model_config
        self._stateful = bool(model.logits_processors or getattr(model, "enable_return_routed_experts", False))
        self._homeless: list[str] = []

    async def _add(self, request: OutgoingRequest) -> None:
        key, params, ticket = request.request_id, request.sampling_params, current_ticket.get()
        request.cache_salt = own_salt(request.cache_salt)
        entry = ticket.running.get(request.external_req_id) if ticket else None
        if not key.startswith(OWN) and (state := self._states.get(key)):
            order = (params.extra_args or {}).get(wire.KEY) if params else None
            # A stop string must end a stream at once, tool parsers may expect one token at a time, and
            # log-probabilities stay with the message of their step.
            plain = params and not params.stop and params.num_logprobs is None
            may_bundle = bool(plain and ticket and not ticket.has_tools)
            tag, logprobs = order and order.tag, logprobs_each(params.num_logprobs if params else None)
            self._keep(Sent(request if self._moves else None, ticket, entry, tag, may_bundle, logprobs), state)
            if ticket and state.request_index:
                await self._gate.intake.turn(ticket)
            if ticket and tag and ticket.lane.load is not Load.LIGHT:
                size = ticket.copied // ticket.sequences + _BYTES_A_TOKEN * len(request.prompt_token_ids or ())
                await self._transport.make_way(request.data_parallel_rank or 0, ticket.lane, size)
        if entry and key not in self._states:  # It has ended while its sequences were being sent.
            return
        await self._send(request)
        # Some go to a rank of vLLM's choosing, and a rank can be lost between the choice and here.
        if (rank := self._transport.rank_of(key)) is not None and not self._transport.hears(rank):
            await self.dropped(key, rank, suspect=False)

    def _keep(self, sent: Sent, state: OpenRequest) -> None:
        sent.keep_with(state)
        if sent.entry:
            sent.entry.made[state.request_index] = state.detokenizer
        if sent.ticket and sent.tag and (sent.logprobs or sent.ticket.logprobs):
            sends_each = sent.tag.streamed and state.stream_interval == 1
            state.logprobs_processor = MeteredLogprobs(
                state.logprobs_processor, sent.ticket, self._gate.turns, sends_each
            )

    async def evacuate(self, rank: int) -> None:
        """Call once vLLM has taken in the last of the rank's tokens."""
        for key in self._transport.owed_by(rank):
            await self.dropped(key, rank)

    async def dropped(self, key: str, rank: int, suspect: bool = True) -> None:
        self._transport.forget(key)
        if sent := sent_of(self._states.get(key)):
            sent.losses += suspect
            await self._move(key, rank)
        else:
            await self.fail(key, RankLostError(rank))

    async def house_the_rest(self) -> None:
        """Those that lost their rank while no other served."""
        keys, self._homeless = self._homeless, []
        for key in keys:
            await self._move(key)

    async def _move(self, key: str, left: int | None = None) -> None:
        state = self._states.get(key)
        if not (state and (sent := sent_of(state))):
            return
        tokens = state.detokenizer.output_token_ids if state.detokenizer else []
        request = sent.request and resumed(sent.request, tokens, self._stateful)
        if not request and sent.request and sent.entry and not sent.entry.streamed and sent.losses < _MOST_LOSSES:
            self._start_again(key, sent.request, sent)
            request, tokens = resumed(sent.request, []), []
        serving = self._gate.server_state.serving
        others = [rank for rank in serving if rank != left]
        if sent.losses >= _MOST_LOSSES:
            problem = f"{_LOST}, and then a second. It may be the cause, so it was not sent to a third."
            await self.refuse(key, sent, HttpError(500, problem))
        elif not request:
            await self.refuse(key, sent, HttpError(503, f"{_LOST}, and no other can resume it exactly. Retry.", 1))
        elif not others:
            self._homeless.append(key)
        else:
            # An engine that is shutting down has not been given up yet.
            self._address(request, sent, len(tokens), others[hash(key) % len(others)] if left in serving else None)
            await self._send(request)

    def _start_again(self, key: str, request: OutgoingRequest, sent: Sent) -> None:
        """Its client has seen nothing, so vLLM can forget the tokens so far."""
        processor = self._client.output_processor
        old = processor.request_states.pop(key)
        processor.external_req_ids[old.external_req_id].remove(key)
        processor.add_request(request, old.prompt, old.parent_req, old.request_index, old.queue)
        self._keep(sent, self._states[key])

    def _address(self, request: OutgoingRequest, sent: Sent, tokens: int, pinned: int | None) -> None:
        ticket, tag = sent.ticket, sent.tag and sent.tag._replace(sent=time.monotonic())
        if tag and tokens:  # its prefill competes as a new request's would
            tag = tag._replace(arrived=tag.sent)
        rank, tag = self._gate.move(self._describe(request), tag, pinned)
        request.data_parallel_rank = rank
        if tag and request.sampling_params:
            request.sampling_params.extra_args = {
                **(request.sampling_params.extra_args or {}),
                wire.KEY: wire.Order(tag),
            }
        if ticket:
            ticket.rank = rank
            ticket.commit()
            ticket.moves += [Placement(rank, tag.serial)] if tag else []

    async def refuse(self, key: str, sent: Sent, error: HttpError) -> None:
        if sent.ticket:
            sent.ticket.fail(error)
        await self.fail(key, GracefulHTTPError(str(error), HTTPStatus(error.status)))

    async def fail(self, key: str, error: Exception) -> None:
        if state := self._states.get(key):
            state.queue.put(error)
            await self._client.abort(state.queue.request_id, internal=True)  # its other sequences too

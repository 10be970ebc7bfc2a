"""Holding tokens back so that they share a chunk, before vLLM has spent anything on them."""

import random
from collections.abc import Iterable, Mapping
from heapq import heappop, heappush
from math import inf, isnan
from operator import is_

from msgspec.structs import astuple
from vllm.v1.engine import EngineCoreOutput

from fbserve.engine.api.sent import sent_of
from fbserve.engine.protocols import OpenRequest, Output
from fbserve.policy.bundling import LONGEST_HOLD, hold_until

_NOTHING_ELSE = astuple(EngineCoreOutput("", []))[2:]
_SOON = 0.01  # what is due within this goes now, which saves waking up for it


def _is_only_tokens(output: Output) -> bool:
    """No ending, and nothing that a newer vLLM adds."""
    return all(map(is_, astuple(output)[2:], _NOTHING_ELSE))  # type: ignore[arg-type]


class Bundler:
    """Of one rank."""

    def __init__(self, states: Mapping[str, OpenRequest]) -> None:
        self._states = states
        self._held: dict[str, Output] = {}
        self._due: list[tuple[float, str]] = []  # a heap
        self._late: list[tuple[float, str]] = []

    @property
    def next_due(self) -> float:
        return (self._late or self._due)[0][0] if self._held else inf

    def forget(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._held.pop(key, None)

    def pass_on(
        self, outputs: list[Output], now: float, bundling: bool, backlog: bool, chunk_cost: float
    ) -> tuple[list[Output], int]:
        """What is to be sent now, and how many chunks were saved.

        With a `backlog` of messages, a token that is already late waits for those that have come behind it. Otherwise a
        server that had fallen behind would have no slack with which to catch up.
        """
        held, due = self._held, self._due
        if not (bundling or held):
            return outputs, 0
        ready, saved, turn = [], 0, chunk_cost * len(self._states)
        for output in outputs:
            key = output.request_id
            if key not in held:
                until = self._until(key, now, turn) if bundling else now
                if (until > now + _SOON or (backlog and until < now)) and _is_only_tokens(output):
                    held[key] = output
                    heappush(due if until > now else self._late, (until, key))
                else:
                    ready.append(output)
            elif _is_only_tokens(output):
                held[key].new_token_ids += output.new_token_ids
                saved += 1
            else:
                ready += held.pop(key), output
        for heap in (due,) if backlog else (self._late, due):
            while heap and (heap[0][0] <= now + _SOON or not bundling):
                if (key := heappop(heap)[1]) in held:
                    ready.append(held.pop(key))
        return ready, saved

    def _until(self, key: str, now: float, turn: float) -> float:
        state = self._states.get(key)
        sent = sent_of(state)
        if not (state and state.detokenizer and sent and sent.may_bundle and sent.tag and sent.entry):
            return now
        first, index = sent.entry.first, state.detokenizer.num_output_tokens()
        longest = LONGEST_HOLD * random.uniform(0.75, 1)  # or the streams' chunks would all fall due together
        pause_left = sent.entry.last + sent.tag.pause - now
        return now if isnan(first) else hold_until(first, sent.tag.tpot, index, now, turn, pause_left, longest)

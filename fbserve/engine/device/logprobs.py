"""The emulated device's log-probabilities. Each is minus its prompt's length over 1,000, which shows whose it is."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from vllm.v1.outputs import LogprobsLists, LogprobsTensors


class Logprobs:
    def __init__(self, vocabulary: int) -> None:
        self._vocabulary = vocabulary
        self._sampled: dict[str, tuple[float, int]] = {}  # each request's value, and how many alternatives it wants
        self._prompts: dict[str, Any] = {}  # until the first token

    def follow(self, finished: Iterable[str], started: Iterable[Any]) -> None:
        for key in finished:
            self._sampled.pop(key, None)
            self._prompts.pop(key, None)
        for request in started:
            params, prompt = request.sampling_params, request.prompt_token_ids
            value = -len(prompt) / 1000
            if params.num_logprobs is not None:
                self._sampled[request.req_id] = value, self._count(params.num_logprobs)
            if params.prompt_logprobs is not None and len(request.prefill_token_ids or prompt) == len(prompt):
                rows = self._rows(prompt[1:], [value] * (len(prompt) - 1), self._count(params.prompt_logprobs))
                self._prompts[request.req_id] = LogprobsTensors(*map(torch.from_numpy, rows))

    def _count(self, asked: int) -> int:
        return self._vocabulary if asked < 0 else asked

    def _rows(self, tokens: Sequence[int], values: Sequence[float], top: int) -> tuple[Any, Any, Any]:
        """For each token: itself, and then the `top` likeliest, of which it is the first."""
        ids = (np.array(tokens, np.int32).reshape(-1, 1) + np.array([0, *range(top)], np.int32)) % self._vocabulary
        return ids, np.repeat(np.array(values, np.float32), top + 1).reshape(ids.shape), np.ones(len(ids), np.int32)

    def of_step(self, keys: list[str], sampled: list[list[int]]) -> dict[str, Any]:
        """The fields of vLLM's `ModelRunnerOutput`. As on a GPU, every request has rows once any wants them."""
        fields: dict[str, Any] = {}
        if self._sampled and (tops := [self._sampled[key][1] for key in keys if key in self._sampled]):
            own = [self._sampled.get(key, (0.0, 0))[0] for key in keys]
            values = np.repeat(own, list(map(len, sampled))).tolist()
            rows = self._rows([token for tokens in sampled for token in tokens], values, max(tops))
            starts = list(accumulate(map(len, sampled), initial=0))
            fields["logprobs"] = LogprobsLists(*rows, starts)
        if self._prompts:
            done = (key for key, tokens in zip(keys, sampled, strict=True) if tokens and key in self._prompts)
            fields["prompt_logprobs_dict"] = {key: self._prompts.pop(key) for key in done}
        return fields

"""The emulated device: an executor that loads no weights, and takes a profile's time for each step."""

import random
import time
from concurrent.futures import Future
from math import ceil
from typing import Any

import msgspec
import torch
from vllm.distributed.utils import stateless_init_torch_distributed_process_group
from vllm.v1.executor.abstract import Executor
from vllm.v1.outputs import DraftTokenIds

from fbserve.config.profile import Profile
from fbserve.device.drafts import Drafts, needs_a_drafter
from fbserve.device.tables import Chunk
from fbserve.device.timing import Part
from fbserve.engine import compat
from fbserve.engine.device.logprobs import Logprobs
from fbserve.engine.device.offloading import HostCopies, is_offloading
from fbserve.engine.pipeline import Pipeline
from fbserve.engine.protocols import Step

CONFIG_KEY = "fbserve_emulate"
NOISE = 0.02
_WORDS = range(1000, 1050)  # ordinary tokens in common vocabularies


def additional_config(profile: Profile, expert_parallel: bool) -> dict[str, Any]:
    """The option of vLLM that brings the device to the engines."""
    return {CONFIG_KEY: msgspec.json.encode((profile, expert_parallel)).decode()}


def _drafts(vllm_config: Any) -> Drafts | None:
    speculation = vllm_config.speculative_config
    return speculation and Drafts(tuple(speculation.synthetic_acceptance_rates), needs_a_drafter(speculation.method))


def device_of(vllm_config: Any) -> Profile:
    """The profile, laid out as vLLM will run it. Only a model with experts makes its ranks share anything."""
    sent = vllm_config.additional_config[CONFIG_KEY]
    profile, expert_parallel = msgspec.json.decode(sent, type=tuple[Profile, bool])
    ranks = vllm_config.parallel_config.data_parallel_size if vllm_config.model_config.is_moe else 1
    profile = profile.sharded_over(ranks, expert_parallel)
    if is_offloading(vllm_config):
        profile.host_tier(0)  # It says what the profile lacks.
    return profile.drafting(_drafts(vllm_config))


class _Step(Future[Any]):
    """A result that is ready when the device is."""

    def __init__(self, output: Any, ready_at: float) -> None:
        super().__init__()
        self._output = output
        self._ready_at = ready_at

    def done(self) -> bool:
        return time.monotonic() >= self._ready_at

    def result(self, timeout: float | None = None) -> Any:
        time.sleep(max(0.0, self._ready_at - time.monotonic()))
        return self._output


def _meet(parallel: Any) -> Any:
    """Join the other ranks on the port that vLLM keeps for workers.

    `stateless_init_dp_group` is safe only once in a process: a second call can read the port of the first, and hang.
    """
    address = parallel.data_parallel_master_ip, parallel.get_next_dp_init_port()
    place = parallel.data_parallel_rank, parallel.data_parallel_size
    return stateless_init_torch_distributed_process_group(*address, *place, backend="gloo")


class EmulatedExecutor(Executor):
    supports_pp = True

    def _init_executor(self) -> None:
        profile, block_size = device_of(self.vllm_config), self.cache_config.block_size
        self._timing, self._drafts = profile.timing, _drafts(self.vllm_config) or Drafts(())
        offloads = is_offloading(self.vllm_config)
        self._copies = (
            HostCopies(profile.host_tier(0), block_size, self.parallel_config.world_size) if offloads else None
        )
        # No memory stands behind the layer. It has its true size only so that vLLM fits the right tokens in the host.
        layer, block_bytes = compat.attention_layer(block_size, (offloads and profile.kv_bytes_per_token) or 0)
        self._answers: dict[str, Any] = {
            **{method: {"layer": layer} for method in compat.LAYER_METHODS},
            "get_supported_kv_cache_layouts": ["LBNHC"],
            "determine_available_memory": (ceil(profile.kv_tokens / block_size) + 1) * block_bytes,
            "get_supported_tasks": ("generate",),
            "extensible_kv_cache_unsupported_reason": "the device is emulated",
        }
        self._random = random.Random()
        self._lengths: dict[str, int] = {}
        self._token_at: dict[str, float] = {}  # when each request's last token leaves the device
        self._sampling: list[str] = []
        self._logprobs = Logprobs(self.model_config.get_vocab_size())
        parallel = self.parallel_config
        self._device = Pipeline(parallel.pipeline_parallel_size)
        # vLLM tells an independent rank that it is the only one.
        self._peers = _meet(parallel) if parallel.data_parallel_size > 1 else None
        self._step = _Step(None, 0.0)

    @classmethod
    def supports_async_scheduling(cls) -> bool:
        return True

    def collective_rpc(self, method: Any, *_: Any, non_block: bool = False, **__: Any) -> Any:
        answer = [self._answers.get(method)] * self.parallel_config.pipeline_parallel_size
        return _Step(answer, 0.0) if non_block else answer

    def compile_or_warm_up_model(self) -> list[Any]:
        return []

    def get_kv_connector_handshake_metadata(self) -> None:
        """There is no memory for other machines to read, so a connector opens no port."""

    def check_health(self) -> None:
        pass

    def _run(self, part: Part, ready: float = 0.0) -> float:
        """Start a step, and return its end. In lockstep, a rank first hears what the others bring to it."""
        parts, noise = [part], self._random.gauss(1, NOISE)
        if self._peers:
            rows = torch.zeros(self._peers.size(), len(part) + 1, dtype=torch.float64)
            rows[self._peers.rank()] = torch.tensor([*part, noise], dtype=torch.float64)
            torch.distributed.all_reduce(rows, group=self._peers)
            parts = [Part(int(tokens), bool(prefills), *times) for tokens, prefills, *times, _ in rows.tolist()]
            noise = rows[0, -1].item()
        return self._device.run(max(ready, time.monotonic()), noise * self._timing.together(parts))

    def execute_dummy_batch(self) -> None:
        """What a rank with no work runs, so that the others can."""
        previous = _Step(None, self._device.free_at)
        self._run(self._timing.idle)
        previous.result()

    def execute_model(self, scheduler_output: Step, non_block: bool = False) -> Any:
        for request_id in scheduler_output.finished_req_ids:
            self._lengths.pop(request_id, None)
            self._token_at.pop(request_id, None)
        self._lengths |= compat.lengths_at_start(scheduler_output)
        self._logprobs.follow(scheduler_output.finished_req_ids, scheduler_output.scheduled_new_reqs)
        cached = scheduler_output.scheduled_cached_reqs
        computed = dict(zip(cached.req_ids, cached.num_computed_tokens, strict=True))
        computed |= {request.req_id: request.num_computed_tokens for request in scheduler_output.scheduled_new_reqs}

        scheduled, context, all_drafts = scheduler_output.num_scheduled_tokens, 0, 0
        chunks: list[Chunk] = []
        sampled: list[list[int]] = []
        for request_id, tokens in scheduled.items():
            reached = computed[request_id] + tokens
            drafts = len(scheduler_output.scheduled_spec_decode_tokens.get(request_id, ()))
            if tokens > 1 and not drafts:
                chunks.append((tokens, computed[request_id]))
            else:
                context, all_drafts = context + computed[request_id], all_drafts + tokens - 1
            length = self._lengths[request_id]
            if reached >= length:
                self._lengths[request_id] += min(self._drafts.tokens(self._random.random()), 1 + drafts)
            sampled.append([_WORDS[place % len(_WORDS)] for place in range(length, self._lengths[request_id])])

        end = self._device.free_at
        self._sampling = [request_id for request_id, tokens in zip(scheduled, sampled, strict=True) if tokens]
        copies = self._copies
        awaited = copies.begin(scheduler_output.kv_connector_metadata, time.monotonic(), end) if copies else 0.0
        if scheduled:
            inputs_at = max(awaited, *(self._token_at.get(request_id, 0.0) for request_id in scheduled))
            end = self._run(self._timing.part(len(scheduled) - len(chunks), context, chunks, all_drafts), inputs_at)
            self._token_at |= dict.fromkeys(self._sampling, end)
        keys = list(scheduled)
        fields = self._logprobs.of_step(keys, sampled)
        if copies:
            fields["kv_connector_output"] = copies.ended(max(time.monotonic(), awaited))
        self._step = _Step(compat.step_output(keys, sampled, **fields), end)
        return self.sample_tokens(None, non_block)

    def take_draft_token_ids(self) -> Any:
        return DraftTokenIds(self._sampling, [[_WORDS[0]] * len(self._drafts.rates) for _ in self._sampling])

    def sample_tokens(self, grammar_output: Any, non_block: bool = False) -> Any:
        return self._step if non_block else self._step.result()

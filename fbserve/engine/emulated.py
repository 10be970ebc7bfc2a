"""The emulated device: an executor that loads no weights, and takes a profile's time for each step."""

import random
import time
from concurrent.futures import Future
from typing import Any

from vllm.v1.executor.abstract import Executor

from fbserve.engine import compat
from fbserve.policy.step_model import Shape, StepModel, attention_pairs

CONFIG_KEY = "fbserve_emulate"
NOISE = 0.02
_WORDS = range(1000, 1050)  # ordinary tokens in common vocabularies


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


class EmulatedExecutor(Executor):
    def _init_executor(self) -> None:
        device = self.vllm_config.additional_config[CONFIG_KEY]
        self._model = StepModel(*device["step"])
        block_size = self.cache_config.block_size
        layer, block_bytes = compat.attention_layer(block_size)
        self._answers: dict[str, Any] = {
            **{method: {"layer": layer} for method in compat.LAYER_METHODS},
            "get_supported_kv_cache_layouts": ["LBNHC"],
            "determine_available_memory": (device["kv_tokens"] // block_size + 1) * block_bytes,
            "get_supported_tasks": ("generate",),
            "extensible_kv_cache_unsupported_reason": "the device is emulated",
        }
        self._random = random.Random()
        self._lengths: dict[str, int] = {}
        self._free_at = 0.0
        self._step = _Step(None, 0.0)

    @classmethod
    def supports_async_scheduling(cls) -> bool:
        return True

    def collective_rpc(self, method: Any, *_: Any, non_block: bool = False, **__: Any) -> Any:
        answer = [self._answers.get(method)]
        return _Step(answer, 0.0) if non_block else answer

    def compile_or_warm_up_model(self) -> list[Any]:
        return []

    def check_health(self) -> None:
        pass

    def execute_model(self, scheduler_output: Any, non_block: bool = False) -> Any:
        for request_id in scheduler_output.finished_req_ids:
            self._lengths.pop(request_id, None)
        cached = scheduler_output.scheduled_cached_reqs
        computed = dict(zip(cached.req_ids, cached.num_computed_tokens, strict=True))
        for request in scheduler_output.scheduled_new_reqs:
            computed[request.req_id] = request.num_computed_tokens
            self._lengths.setdefault(request.req_id, len(request.prompt_token_ids))

        scheduled, context, pairs = scheduler_output.num_scheduled_tokens, 0, 0.0
        sampled: list[list[int]] = []
        for request_id, tokens in scheduled.items():
            reached = computed[request_id] + tokens
            context += reached
            pairs += attention_pairs(tokens, computed[request_id]) if tokens > 1 else 0.0
            samples = reached >= self._lengths[request_id]
            self._lengths[request_id] += samples
            sampled.append([_WORDS[reached % len(_WORDS)]] if samples else [])

        output = compat.step_output(list(scheduled), sampled)
        if scheduled:
            seconds = self._model.batch_time(Shape(scheduler_output.total_num_scheduled_tokens, context, pairs))
            self._free_at = max(self._free_at, time.monotonic()) + seconds * self._random.gauss(1, NOISE)
        self._step = _Step(output, self._free_at)
        return self.sample_tokens(None, non_block)

    def sample_tokens(self, grammar_output: Any, non_block: bool = False) -> Any:
        return self._step if non_block else self._step.result()

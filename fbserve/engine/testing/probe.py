"""vLLM's stock scheduler, which also logs its steps to the file in STEP_LOG and can be tuned while it serves.

A request with `vllm_xargs: {step_tokens, threshold, slots}` sets `max_num_batched_tokens`,
`long_prefill_token_threshold` and `max_num_seqs`, up to the values at the start. That saves a start for each setting.
"""

import os
import time
from pathlib import Path
from typing import Any

from vllm.v1.core.sched.async_scheduler import AsyncScheduler
from vllm.v1.core.sched.scheduler import Scheduler

from fbserve.engine.protocols import Request, Step


class Probe(Scheduler):
    max_num_scheduled_tokens: int
    max_num_active_reqs: int

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._at_start = self.max_num_scheduled_tokens, self.max_num_active_reqs
        self._in_flight: dict[int, tuple[float, str]] = {}
        self._landed_at = 0.0
        self._log = Path(os.environ["STEP_LOG"]).open("w", buffering=1)  # noqa: SIM115
        print("seconds,tokens,decodes,decode_context,chunks", file=self._log)

    def add_request(self, request: Request) -> None:
        knobs = request.sampling_params.extra_args or {}
        if "step_tokens" in knobs:
            tokens, slots = self._at_start
            self.max_num_scheduled_tokens = min(knobs["step_tokens"] or tokens, tokens)
            self.max_num_active_reqs = min(knobs["slots"] or slots, slots, self.max_num_scheduled_tokens)
            self.scheduler_config.long_prefill_token_threshold = knobs["threshold"]
        super().add_request(request)

    def schedule(self, *args: Any, **kwargs: Any) -> Any:
        began, step = time.monotonic(), super().schedule(*args, **kwargs)
        sizes = [(new, self.requests[key].num_computed_tokens - new) for key, new in step.num_scheduled_tokens.items()]
        if sizes:
            contexts = [prior for new, prior in sizes if new == 1]
            chunks = " ".join(f"{new}@{prior}" for new, prior in sizes if new > 1)
            shape = f"{step.total_num_scheduled_tokens},{len(contexts)},{sum(contexts)},{chunks}"
            self._in_flight[id(step)] = began, shape
        return step

    def update_from_output(self, scheduler_output: Step, *args: Any, **kwargs: Any) -> Any:
        if step := self._in_flight.pop(id(scheduler_output), None):
            now = time.monotonic()
            print(f"{now - max(step[0], self._landed_at):.5f},{step[1]}", file=self._log)
            self._landed_at = now
        return super().update_from_output(scheduler_output, *args, **kwargs)


class AsyncProbe(Probe, AsyncScheduler):
    pass


def make_scheduler(*, vllm_config: Any, **kwargs: Any) -> Probe:
    chosen = AsyncProbe if vllm_config.scheduler_config.async_scheduling else Probe
    return chosen(vllm_config=vllm_config, **kwargs)

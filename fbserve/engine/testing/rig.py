"""A real vLLM engine core in this process, on the emulated device, for looking at single steps."""

import random
import time
from itertools import count
from typing import Any

from vllm import SamplingParams
from vllm.v1.engine.core import EngineCore
from vllm.v1.request import Request

from fbserve.config.schema import Config
from fbserve.engine import arguments
from fbserve.engine.api.inbox import delivered
from fbserve.engine.device.emulated import EmulatedExecutor
from fbserve.policy.debts import OTHER
from fbserve.policy.predict.fit import Sample
from fbserve.policy.settings import DEFAULT_CLASS
from fbserve.policy.targets import Targets
from fbserve.runtime import wire
from fbserve.server.calibration import Wave
from fbserve.server.fitting import starting_point


class Rig:
    """Call `environment.prepare` before importing this module."""

    def __init__(self, config: Config, set_up: bool = True) -> None:
        """Without `set_up`, the engine is as calibration finds it."""
        assert config.emulate
        self._config = config
        self._serial = count(1)
        _, vllm_config = arguments.engine_config(config, arguments.parse(config))
        self.core = EngineCore(vllm_config, EmulatedExecutor, True)
        self.scheduler = self.core.scheduler
        self.notes: list[tuple[str, str]] = []  # all that the engine has told its API server
        self._samples: list[Sample] = []
        if set_up and not config.stock:
            model, curve = starting_point(config.emulate, config.emulate.graphs.tokens)
            setup = wire.Setup(config.settings, model, curve, "python", time.monotonic(), 1)
            self._add(2, 1, {wire.KEY: wire.Order(setup=setup)})
            self.finish()

    def add(
        self,
        prompt: int | list[int],
        output: int,
        targets: Targets | None = None,
        priority: int = 0,
        age: float = 0,
        provisional: bool = False,
        extra_args: dict[str, Any] | None = None,
        tenant: str = OTHER,
        debt: float = 0.0,
        streamed: bool = True,
        **fields: Any,
    ) -> Any:
        """`fields` are those of vLLM's request."""
        targets, now = targets or self._config.slo, time.monotonic()
        tag = wire.Tag(
            ttft=targets.ttft,
            ttft_per_uncached=targets.ttft_per_uncached,
            tpot=targets.tpot,
            pause=targets.pause,
            streamed=streamed,
            arrived=now - age,
            sent=now,
            serial=next(self._serial),
            slo_class=DEFAULT_CLASS,
            committed=False,
            provisional=provisional,
            tenant=tenant,
            debt=debt,
        )
        return self._add(
            prompt, output, {wire.KEY: wire.Order(tag=tag), **(extra_args or {})}, priority=priority, **fields
        )

    def _add(self, prompt: int | list[int], output: int, extra_args: dict[str, Any], **fields: Any) -> Any:
        request = Request(
            request_id=f"request-{next(self._serial)}",
            prompt_token_ids=random.choices(range(1000, 9000), k=prompt) if isinstance(prompt, int) else prompt,
            sampling_params=SamplingParams(max_tokens=output, ignore_eos=True, extra_args=extra_args),
            pooling_params=None,
            block_hasher=self.core.request_block_hasher,
            **fields,
        )
        self.core.add_request(request)
        return request

    def step(self) -> list[Any]:
        """The outputs of the step that ended, if one did."""
        outputs, executed = self.core.step_fn()
        self.core.post_step(executed)
        return [output for message in (outputs or {}).values() for output in self._for_clients(message.outputs)]

    def _for_clients(self, outputs: list[Any]) -> list[Any]:
        if not (outputs and outputs[-1].request_id == wire.KEY):
            return outputs
        step_report, delivery = outputs[-1].kv_transfer_params[wire.KEY]
        self._samples += step_report.samples
        self.notes += delivery.notes
        return delivered(outputs[:-1], delivery)

    async def run_wave(self, wave: Wave, cut_off: float) -> list[Sample]:
        for _ in range(wave.requests):
            self._add(wave.prompt, wave.output, {wire.KEY: wire.Order(chunk=wave.chunk)})
        self.finish()
        samples, self._samples = self._samples, []
        return samples

    def finish(self, most_steps: int = 20_000) -> list[Any]:
        outputs: list[Any] = []
        for _ in range(most_steps):
            if not (self.scheduler.has_requests() or self.core.batch_queue):
                return outputs
            outputs += self.step()
        raise RuntimeError(f"the engine still has work after {most_steps} steps")

"""The step model with which a simulated server starts: it runs the real calibration on the simulated device."""

import asyncio
from functools import lru_cache

from fbserve.device.tables import Chunk, step_shape
from fbserve.device.timing import Timing
from fbserve.policy.predict.curve import StepCurve
from fbserve.policy.predict.fit import Sample
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.settings import USUAL_CONTEXT
from fbserve.server import calibration
from fbserve.server.fitting import fitted_with_curve
from fbserve.simulator.noise import noise


@lru_cache(maxsize=32)
def calibrated(timing: Timing, kv_tokens: int, slots: int, graph_tokens: int, seed: int) -> tuple[StepModel, StepCurve]:
    draws = noise(seed)

    def timed(decodes: int, context: int, chunks: list[Chunk]) -> Sample:
        return *step_shape(decodes, context, chunks), timing.seconds(decodes, context, chunks) * next(draws)[0]

    async def run(wave: calibration.Wave, _: float) -> list[Sample]:
        count, prompt, chunk, output = wave
        prefills = [timed(0, 0, [(min(chunk, prompt - done), done)] * count) for done in range(0, prompt, chunk)]
        return prefills + [timed(count, count * (prompt + done), []) for done in range(output - 1)]

    limits = calibration.Limits(min(USUAL_CONTEXT, kv_tokens), kv_tokens, slots, graph_tokens)
    samples = asyncio.run(calibration.measure(run, limits, calibration.QUICK_SECONDS))
    return fitted_with_curve(samples, graph_tokens)

"""Calibration and step timing, on a device that is only arithmetic."""

import asyncio
import random
from itertools import count

import pytest

from fbserve.engine.core.in_flight import StepInFlight, StepsInFlight
from fbserve.errors import UserError
from fbserve.policy.predict import fit
from fbserve.policy.predict.step_time import Shape, StepModel, attention_pairs
from fbserve.server import calibration
from fbserve.server.fitting import fitted

GPU = StepModel(0.011, 0.000075, 8e-8)
LIMITS = calibration.Limits(131_072, 430_000, 1024, 0)


def measure(monkeypatch, seconds_of):
    """`seconds_of` takes a step's number and its true time."""
    clock, numbers = [0.0], count()
    monkeypatch.setattr(calibration, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))

    async def run(wave, cut_off):
        began, samples, done = clock[0], [], 0
        while done < wave.prompt + wave.output - 1:
            new = max(min(wave.chunk, wave.prompt - done), 1)
            shape = Shape(*(wave.requests * x for x in (new, done + new, attention_pairs(new, done) * (new > 1))))
            seconds = seconds_of(next(numbers), GPU.batch_time(shape))
            clock[0] += seconds
            if clock[0] - began > cut_off:
                break
            samples.append((*shape, seconds))
            done += new
        return samples

    return asyncio.run(calibration.measure(run, LIMITS, calibration.QUICK_SECONDS))


@pytest.mark.parametrize("slow", [0, 3, 13, 30, 60])
@pytest.mark.parametrize("stall", [12, 100])
def test_a_step_that_compiles_costs_neither_samples_nor_accuracy(monkeypatch, slow, stall):
    draw = random.Random(slow)
    samples = measure(monkeypatch, lambda number, true: true * draw.gauss(1, 0.01) + stall * (number == slow))
    assert calibration.doubt(samples, 0) is None
    assert len(samples) > 150
    assert fitted(samples)[:3] == pytest.approx(GPU[:3], rel=0.15)


def test_a_slow_device_is_measured_for_longer(monkeypatch):
    assert calibration.doubt(measure(monkeypatch, lambda _, true: 50 * true), 0) is None


def test_too_few_steps_or_a_poor_fit_are_reasons_not_to_keep_a_profile(monkeypatch):
    draw = random.Random(0)
    assert "timed only" in calibration.doubt(measure(monkeypatch, lambda _, true: 1500 * true), 0)
    assert "misses a typical" in calibration.doubt(
        measure(monkeypatch, lambda _, true: true * 4 ** draw.uniform(-1, 1)), 0
    )


def test_the_hook_check_goes_by_what_the_engine_obeyed_and_not_by_the_size_of_a_step():
    def check(samples):
        asyncio.run(calibration.check_hook(lambda *_: asyncio.sleep(0, samples), LIMITS))

    check([(48, 48, 1152, 0.01)])
    with pytest.raises(UserError, match="no longer calls the scheduler hook"):
        check([])


def test_a_slow_launch_does_not_pass_for_the_time_of_the_step_before_it():
    draw, in_flight, samples = random.Random(0), StepsInFlight(), []
    now = free = 0.0
    previous = None
    for _ in range(400):
        tokens = draw.choice([8, 8, draw.randint(300, 2000)])
        step = StepInFlight(object(), now, Shape(tokens, 0), 0.0, [], [])
        in_flight.add(step)
        free = max(free, now) + GPU.batch_time(step.shape)
        now += 0.025 if tokens > 8 else 0.0005  # a step too large for a CUDA graph is launched kernel by kernel
        in_flight.launched(now)
        if previous:
            now = max(now, previous[1])
            landed, seconds = in_flight.land(previous[0].output, now)
            samples += [(*landed.shape, seconds)] * (seconds > 0)
        previous = step, free
    assert len(samples) > 200
    assert (fit.errors(GPU, samples) < 0.01).mean() > 0.95

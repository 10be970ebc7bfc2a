"""Measuring a step model on a running engine, and remembering it."""

import hashlib
import json
import time
from collections.abc import Awaitable, Callable
from itertools import cycle
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fbserve.config.profile import Profile, load_profile, save_profile
from fbserve.errors import UserError
from fbserve.files import cache_dir
from fbserve.policy.predict import fit
from fbserve.policy.predict.step_time import StepModel
from fbserve.runtime.logs import log
from fbserve.server.fitting import fitted_with_curve

QUICK_SECONDS = 10.0
_OUTPUT = 12
_PATIENCE = 180.0  # for compilations and slow devices
_HOOK_PATIENCE = 600.0  # The first steps of a large model compile kernels for minutes.
_SMALL_CHUNK, _LARGE_CHUNKS = 24, (2048, 4096)
_STALL, _STALL_FACTOR = 0.5, 5.0  # a step that takes this long, plus this many times its rough estimate, compiled
_LEAST_STEPS, _LEAST_PREFILLS = 48, 10
_POOR_FIT = 0.3
# Requests at once, the step's length in multiples of `a`, and the wave's share of a quick calibration.
_WAVES = ((1, 3, 0.06), (4, 8, 0.08), (24, 5, 0.25), (1, 12, 0.12), (48, 3, 0.1), (8, 2, 0.06), (2, 20, 0.1))


class Wave(NamedTuple):
    """Requests sent together, each of whose prompts the scheduler cuts into chunks of one size."""

    requests: int
    prompt: int
    chunk: int
    output: int


class Limits(NamedTuple):
    context: int
    kv_tokens: int
    slots: int
    graph_tokens: int  # see `Graphs.tokens`


Run = Callable[[Wave, float], Awaitable[list[fit.Sample]]]  # with the seconds after which it is cut off


async def check_hook(run: Run, limits: Limits) -> None:
    """Warm the engine up, and prove that it cuts prompts where we say: it times only the steps in which it did."""
    wave = Wave(1, min(48, limits.context // 2), 8, 1)
    if not await run(wave, _HOOK_PATIENCE):
        raise UserError(
            "This vLLM does not carry out fbserve's batches: it no longer calls the scheduler hook, "
            f"or ran no step in {_HOOK_PATIENCE:g}s. "
            "Install a supported version of vLLM, or set 'scheduler: vllm'."
        )
    await run(wave._replace(prompt=2, output=4), _HOOK_PATIENCE)


async def measure(run: Run, limits: Limits, seconds: float) -> list[fit.Sample]:
    """Time steps of many shapes for about `seconds`. Each wave is sized from what the earlier ones showed.

    A step that stops to compile a kernel is left out, and its time is made up for.
    """
    longest = limits.context - _OUTPUT - 1
    first = Wave(1, min(160, longest), 128, _OUTPUT)
    # With no estimate yet to tell a compilation by, the quicker of two runs is the one without.
    samples = min([await run(first, inf) for _ in range(2)], key=_seconds)
    elapsed = told = _seconds(samples)
    give_up_at = time.monotonic() + seconds + _PATIENCE
    for requests, multiple, share in cycle(_WAVES):
        if (elapsed >= seconds and not _too_few(samples)) or time.monotonic() >= give_up_at:
            break
        if elapsed - told >= seconds / 5:
            told = elapsed
            log.info("calibrating: %d%%, %d steps timed", min(100 * elapsed / seconds, 99), len(samples))
        rough = fit.fit(samples, fit.TOKENS_ONLY)
        per_token = max(rough.b, 1e-6)
        # Later rounds of a thorough calibration go to longer contexts.
        work = share * QUICK_SECONDS * (1 + min(elapsed // QUICK_SECONDS, 3)) * (1 - 1 / multiple)
        requests = min(requests, limits.slots)
        prompt = int(min(work / per_token, limits.kv_tokens / 2) / requests)
        chunk = int((multiple - 1) * max(rough.a, 0.002) / per_token / requests)
        wave = Wave(requests, min(max(prompt, 4), longest), max(chunk, 2), _OUTPUT)
        timed = _without_stalls(await run(wave, give_up_at - time.monotonic()), rough)
        samples += timed
        elapsed += _seconds(timed)
    rough = fit.fit(samples, fit.TOKENS_ONLY)
    for wave in _graph_waves(limits.graph_tokens, longest):
        samples += _without_stalls(await run(wave, give_up_at - time.monotonic()), rough)
    return samples


def _graph_waves(graph_tokens: int, longest: int) -> list[Wave]:
    """Steps on either side of the largest CUDA graph, steps that outlast any launch, and chunks as small as decodes.

    Their prompts are short, so that attention does not hide a jump.
    """
    if not graph_tokens:
        return []
    steps = [(graph_tokens, 3), (graph_tokens + 1, 3), (_SMALL_CHUNK, 4)] * 3 + [(size, 2) for size in _LARGE_CHUNKS]
    return [Wave(1, min(count * chunk, longest), chunk, 1) for chunk, count in steps]


def _without_stalls(samples: list[fit.Sample], rough: StepModel) -> list[fit.Sample]:
    return [sample for sample in samples if sample[3] < _STALL + _STALL_FACTOR * (rough.a + rough.b * sample[0])]


def _seconds(samples: list[fit.Sample]) -> float:
    return sum(sample[3] for sample in samples)


def _too_few(samples: list[fit.Sample]) -> bool:
    return len(samples) < _LEAST_STEPS or sum(sample[2] > 0 for sample in samples) < _LEAST_PREFILLS


def doubt(samples: list[fit.Sample], graph_tokens: int) -> str | None:
    """Why a profile fitted to `samples` should not be kept, if there is a reason."""
    if _too_few(samples):
        return f"calibration timed only {len(samples)} steps"
    model, curve = fitted_with_curve(samples, graph_tokens)
    # Decodes are most of the steps, and would hide a poor fit of the prefills.
    error = max(np.median(fit.errors(model, each, curve)) for each in (samples, [s for s in samples if s[2]]))
    return f"the step model misses a typical step by {error:.0%}" if error > _POOR_FIT else None


def cache_folder() -> Path:
    return cache_dir() / "profiles"


def cache_path(setup: dict[str, Any]) -> Path:
    """Where the profile of `setup` is kept. `setup` holds everything that changes a step's time."""
    digest = hashlib.sha256(json.dumps(setup, sort_keys=True, default=str).encode()).hexdigest()
    return cache_folder() / f"{digest[:20]}.yaml"


def load_cached(path: Path) -> Profile | None:
    try:
        return load_profile(path) if path.exists() else None
    except (UserError, OSError):
        log.warning("the cached profile %s is damaged or unreadable, so it is measured again", path)
        return None


def save_cached(profile: Profile, path: Path) -> None:
    try:
        save_profile(profile, path)
    except UserError:
        log.warning("can't write to %s, so every start will calibrate. Set FBSERVE_CACHE_DIR to fix that", path.parent)

"""From started engines to calibrated ones."""

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from fbserve.config.profile import Profile, save_profile
from fbserve.config.schema import Config
from fbserve.engine.api import facts
from fbserve.engine.api.client import FairClient
from fbserve.engine.api.transport import RankLostError
from fbserve.errors import UserError
from fbserve.policy.predict import fit
from fbserve.runtime import wire
from fbserve.runtime.control import ENGINE_DIED
from fbserve.runtime.logs import log
from fbserve.runtime.notify import notify
from fbserve.server import calibration, fitting, long_prompts
from fbserve.server.banner import describe_model, target_warnings


async def _check_hooks(client: FairClient, limits: calibration.Limits) -> None:
    for rank in client.transport.heard():
        with suppress(RankLostError):
            await calibration.check_hook(partial(client.run_wave, rank), limits)


async def _time_steps(client: FairClient, limits: calibration.Limits, seconds: float) -> list[fit.Sample]:
    """On the first rank that lasts."""
    for rank in client.transport.heard():
        with suppress(RankLostError):
            client.inbox.samples.clear()
            return await calibration.measure(partial(client.run_wave, rank), limits, seconds)
    raise UserError(ENGINE_DIED)


async def _measure(
    client: FairClient, config: Config, limits: calibration.Limits, seconds: float
) -> tuple[Profile, list[fit.Sample]]:
    log.info("calibrating the step model, for about %gs", seconds)
    notify("STATUS=Calibrating")
    samples = await _time_steps(client, limits, seconds)
    parallel = client.vllm_config.parallel_config.tensor_parallel_size
    device, (line, tables, graphs) = facts.device_name(config), fitting.profile_times(samples, limits.graph_tokens)
    profile = Profile("auto", config.model, device, parallel, "measured", line, limits.kv_tokens, tables, graphs=graphs)
    return profile, samples


async def _choose_profile(client: FairClient, config: Config, limits: calibration.Limits) -> tuple[Profile, str]:
    if config.profile:
        return config.profile, f"{config.profile.name}, {config.profile.source}"
    path = calibration.cache_path(facts.timing_setup(config, client.vllm_config))
    if cached := calibration.load_cached(path):
        return cached, "measured earlier"
    profile, samples = await _measure(client, config, limits, calibration.QUICK_SECONDS)
    if doubt := calibration.doubt(samples, limits.graph_tokens):
        log.warning(
            "%s, so the profile is not kept. It is refitted while serving, and measured at the next start", doubt
        )
    else:
        calibration.save_cached(profile, path)
    return profile, "measured now"


async def prepare(client: FairClient, config: Config) -> tuple[wire.Setup | None, str]:
    """What every engine is to be set up with, and which profile that comes from."""
    if config.stock:
        return None, "none, since the stock scheduler needs none"
    limits = facts.limits(config, client.vllm_config)
    await _check_hooks(client, limits)
    profile, source = await _choose_profile(client, config, limits)
    model, curve = fitting.starting_point(profile, limits.graph_tokens)
    for warning in target_warnings(config, model):
        log.warning(warning)
    for advice in long_prompts.at_start(dict(config.settings.classes), model, limits.context):
        log.info(advice)
    stages = client.vllm_config.parallel_config.pipeline_parallel_size
    settings = replace(config.settings, lockstep=facts.in_lockstep(client.vllm_config), stages=stages)
    setup = wire.Setup(settings, model, curve, config.gc, time.monotonic(), config.api_servers or 1)
    return setup, f"{source}: {describe_model(model, curve.graphs)}, refitted while serving"


async def calibrate(client: FairClient, config: Config, seconds: float, output: Path) -> None:
    limits = facts.limits(config, client.vllm_config)
    await _check_hooks(client, limits)
    profile, samples = await _measure(client, config, limits, seconds)
    print(f"Timed {len(samples)} steps on {profile.device}.\nStep time: {describe_model(profile.step, profile.graphs)}")
    print(f"{'Held-out error':34} median    p90")
    for name, terms in (
        ("tokens only (a, b)", fit.TOKENS_ONLY),
        ("with context (a, b, c)", fit.PAPER_TERMS),
        ("with chunk attention (a, b, c, d)", fit.WITH_ATTENTION),
    ):
        median, p90 = np.percentile(fit.held_out_errors(samples, terms), [50, 90])
        print(f"{name:34} {median:6.1%} {p90:6.1%}")
    if profile.tables or profile.graphs.launch:
        model, curve = fitting.fitted_with_curve(samples[::2], limits.graph_tokens)
        held_out = fit.errors(model, samples[1::2], curve)
        print(f"{'with a curve and graphs, as kept':34} {np.median(held_out):6.1%} {np.percentile(held_out, 90):6.1%}")
    if doubt := calibration.doubt(samples, limits.graph_tokens):
        log.warning("%s. Look for other work on the device, and measure again with a longer --duration", doubt)
    step_tokens = client.vllm_config.scheduler_config.max_num_batched_tokens
    known = {} if config.emulate else facts.cache_facts(config, client.vllm_config)
    save_profile(replace(profile, step_tokens=step_tokens, slots=min(limits.slots, step_tokens), **known), output)
    print(f"Wrote {output}. Name it under 'profile:' in the config.")

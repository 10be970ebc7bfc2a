"""Getting to know a server before loading it."""

import time
from dataclasses import dataclass, replace
from typing import Any

import aiohttp
import uvloop

from fbserve.bench.client import Target, open_session, replay
from fbserve.bench.prompts import Prompts
from fbserve.bench.stream import REFUSALS, StreamReader
from fbserve.errors import UserError, suggest
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.settings import DEFAULT_CLASS, GPU_SLOTS
from fbserve.policy.targets import Targets
from fbserve.remote import KEY_VARIABLE, Remote
from fbserve.scoring.outcome import Ending
from fbserve.simulator.case import Case
from fbserve.traces.request import Request
from fbserve.traces.trace import Trace

_KV_TOKENS = 500_000


@dataclass
class Endpoint:
    remote: Remote
    target: Target
    context: int | None
    status: dict[str, Any] | None  # if it is fbserve

    @property
    def targets(self) -> Targets | None:
        return Targets.from_ms(self.status["targets"]) if self.status else None

    @property
    def has_step_model(self) -> bool:
        return bool(self.status and self.status["ranks"][0]["step_model"])

    @property
    def ranks(self) -> int:
        return len(self.status["ranks"]) if self.status else 1

    @property
    def limits(self) -> dict[str, Any]:
        """Where the server does not tell its own, they are those of a large GPU."""
        usual = {"kv_tokens": max(_KV_TOKENS, self.context or 0), "slots": GPU_SLOTS}
        engine = self.status["engine"] if self.status else {}
        return usual | {key: engine[key] for key in ("kv_tokens", "step_tokens", "slots", "lockstep") if key in engine}

    def fitted(self, trace: Trace) -> Trace:
        return trace.fitted_to(min(self.context or self.limits["kv_tokens"], self.limits["kv_tokens"]))

    def case(self, trace: Trace, targets: Targets, model: StepModel | None = None) -> Case:
        """The server for the simulator."""
        model, classes = model or self.step_model(), self.target.classes
        return Case(self.fitted(trace), model, targets=targets, ranks=self.ranks, classes=classes, **self.limits)

    def step_model(self) -> StepModel:
        """fbserve's own, or a rough one from timing a short and a long prompt on any other server."""
        if self.status and self.has_step_model:
            return StepModel.from_ms(self.status["ranks"][0]["step_model"])
        long = min(2000, (self.context or 1024) - 20)
        probes = [Request(0.0, prompt, 16) for prompt in (8, long) * 3]
        timed = [uvloop.run(replay(self.target, [probe], Targets())).outcomes[0] for probe in probes]
        if any(outcome.ending is not Ending.SERVED for outcome in timed):
            raise UserError(f"{self.remote.url} did not serve the probes that find a sweep. Give --rate.")
        short_ttft, long_ttft = (min(outcome.ttft for outcome in timed[i::2]) for i in (0, 1))
        a = min((outcome.mean_tpot for outcome in timed if outcome.tokens > 1), default=short_ttft)
        return StepModel(a, max((long_ttft - short_ttft) / long, 1e-6), 0.0)


def connect(remote: Remote, model: str | None, timeout: float) -> Endpoint:
    """Find an unreachable server, a wrong key or a wrong model now, and not in the middle of a run."""
    listed = (remote.get_json("/v1/models") or {}).get("data")
    models = {str(entry.get("id")): entry for entry in listed or () if isinstance(entry, dict)}
    if not models and not model:
        raise UserError(f"{remote.url} lists no model at /v1/models. Check --url, or give --model.")
    if model and models and model not in models:
        raise UserError(f"{remote.url} does not serve the model '{model}'. {suggest(model, models)}")
    model = model or next(iter(models))
    target = uvloop.run(_dialect(Target(remote.url, model, remote.headers, timeout)))
    context = models.get(model, {}).get("max_model_len")
    try:
        status = remote.status_if_ours()
    except UserError:  # a gateway may forbid the paths that it does not know
        status = None
    classes = status["classes"] if status else {}
    target.classes = {name: Targets.from_ms(own) for name, own in classes.items() if name != DEFAULT_CLASS}
    return Endpoint(remote, target, context if isinstance(context, int) else None, status)


async def _dialect(target: Target) -> Target:
    """The first way of asking that the server accepts."""
    problem = ""
    for as_text, plain in ((False, False), (True, False), (False, True), (True, True)):
        attempt = replace(target, as_text=as_text, plain=plain)
        body = attempt.body(Prompts(as_text=as_text).make(Request(0.0, 8, 2)), 2)
        try:
            async with (
                open_session(attempt) as session,
                session.post(f"{target.url}/v1/completions", data=body, allow_redirects=False) as response,
            ):
                if response.status in (401, 403):
                    raise UserError(f"{target.url} refused the API key. Set {KEY_VARIABLE} to its key.")
                reader = StreamReader()
                if response.status == 200:
                    reader.feed(await response.read(), time.perf_counter())
                if reader.times or response.status in REFUSALS:
                    return attempt
                problem = f"HTTP {response.status}" if response.status != 200 else "no stream of tokens"
        except (aiohttp.ClientError, OSError, ValueError) as error:
            problem = type(error).__name__
            break
    raise UserError(f"{target.url}/v1/completions failed a trial request ({problem}). Check --url and --model.")

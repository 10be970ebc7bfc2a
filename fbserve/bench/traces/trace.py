"""A window of requests, ready to replay."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from fbserve.policy.step_model import StepModel

_CLIPPED = 0.01  # when lengths must shrink, this share is clipped so that one giant does not shrink all the rest


class Request(NamedTuple):
    time: float
    prompt: int
    output: int
    blocks: Sequence[int] = ()  # requests with equal leading ids share a prefix


@dataclass(frozen=True)
class Trace:
    name: str
    requests: list[Request]  # in time order, from zero
    block_tokens: float = 0
    synthetic: bool = False
    skipped: int = 0
    window: int = 1
    windows: int = 1
    scale: float = 1.0
    notes: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return f"{self.name} (synthetic)" if self.synthetic else self.name

    def noting(self, note: str) -> "Trace":
        return replace(self, notes=(*self.notes, note))

    def at_rate(self, rate: float) -> list[Request]:
        """The trace's own timestamps, stretched so that its bursts stay."""
        stretch = (len(self.requests) - 1) / rate / self.requests[-1].time
        return [request._replace(time=request.time * stretch) for request in self.requests]

    def fitted_to(self, context: int) -> "Trace":
        """Scale lengths, if need be, so that every request fits a model's context."""
        totals = sorted(request.prompt + request.output for request in self.requests)
        if totals[-1] <= context:
            return self
        scale = min(1.0, context / totals[int((1 - _CLIPPED) * (len(totals) - 1))])

        def shrink(request: Request) -> Request:
            own = min(scale, context / (request.prompt + request.output))
            output = min(max(1, int(request.output * own)), context - 1)
            return request._replace(prompt=min(max(1, int(request.prompt * own)), context - output), output=output)

        requests = [shrink(request) for request in self.requests]
        how = (
            f"scaled by {scale:.2f}, and the longest clipped," if scale < 1 else "of the longest requests were clipped"
        )
        note = f"Lengths {'were ' if scale < 1 else ''}{how} to fit a context of {context:,} tokens."
        return replace(self, requests=requests, scale=scale, block_tokens=self.block_tokens * scale).noting(note)

    def saturation_rate(self, model: StepModel, tpot: float, ranks: int = 1) -> float:
        """The rate at which steps of one TPOT are always full."""
        work = sum(
            model.b * (r.prompt + r.output) + model.c * r.output * (r.prompt + r.output / 2) for r in self.requests
        )
        return ranks * max(1 - model.a / tpot, 0.05) * len(self.requests) / work

    def summary(self) -> dict[str, Any]:
        count = len(self.requests)
        return {
            "name": self.name,
            "requests": count,
            "synthetic": self.synthetic,
            "window": self.window,
            "windows": self.windows,
            "skipped": self.skipped,
            "length_scale": round(self.scale, 4),
            "mean_prompt": round(sum(r.prompt for r in self.requests) / count, 1),
            "mean_output": round(sum(r.output for r in self.requests) / count, 1),
        }

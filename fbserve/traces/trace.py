"""A window of requests, ready to replay."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from fbserve.policy.targets import Targets
from fbserve.traces.request import Asker, Request, in_stretches
from fbserve.traces.script import Pool, Script

_CLIPPED = 0.01  # when lengths must shrink, this share is clipped so that one giant does not shrink all the rest
_LONGEST_LEAD = 1.0  # as a multiple of the window's own time


def _shared_part_scaled(request: Request, scale: float, prompt: int) -> Request:
    if not request.ends:
        return request
    scaled = ((int(end * scale), block) for end, block in zip(request.ends, request.blocks, strict=True))
    blocks = {end: block for end, block in scaled if 0 < end <= prompt}
    reused = min(int(request.reused * scale), max(blocks, default=0))
    return request._replace(blocks=tuple(blocks.values()), ends=tuple(blocks), reused=reused)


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
    lead: tuple[Request, ...] = ()  # those just before the window, at times up to zero, which warm the cache
    reading: str = ""  # how its file was read
    logged_rate: float | None = None  # requests a second, where the file tells the unit of its times
    skipped_why: str = ""
    pooled: bool = False  # a load is then a number of clients, and not a rate

    @property
    def label(self) -> str:
        return f"{self.name} (synthetic)" if self.synthetic else self.name

    @property
    def closed_loop(self) -> bool:
        return False

    @property
    def shares_prefixes(self) -> bool:
        return bool(self.block_tokens) or any(request.ends for request in self.requests)

    def _askers(self) -> Iterable[Asker]:
        return [*self.lead, *self.requests]

    @cached_property
    def tenants(self) -> list[str]:
        return sorted({each.tenant for each in self._askers()} - {""})

    @cached_property
    def classes(self) -> list[str]:
        return sorted({each.slo_class for each in self._askers()} - {""})

    def changing(self, fields: Callable[[Asker], dict[str, Any]]) -> "Trace":
        """With new values for some of the fields that say who asks, and how."""
        lead, requests = ([r._replace(**fields(r)) for r in part] for part in (self.lead, self.requests))
        return replace(self, lead=tuple(lead), requests=requests)

    @cached_property
    def replayed(self) -> list[Request]:
        """The lead and the window, with their shared prefixes worked out."""
        since = -_LONGEST_LEAD * self.requests[-1].time
        # A quiet spell before the window is cut short, and the requests before it are kept.
        squeeze = min(1.0, since / self.lead[0].time) if self.lead and self.lead[0].time else 1.0
        requests = [r._replace(time=r.time * squeeze, scored=False) for r in self.lead] + self.requests
        return in_stretches(requests, self.block_tokens) if self.block_tokens else requests

    def script(self, load: float, targets: Targets) -> Script:
        if self.pooled:
            return Pool(self.replayed, int(load))
        start, stretch = self.replayed[0].time if self.lead else 0.0, self._stretch(load)
        return Script([Request((request[0] - start) * stretch, *request[1:]) for request in self.replayed])

    def nearest_rate(self, rate: float, targets: Targets) -> float:
        """What `rate` comes to. Conversations are whole, so not every rate can be had."""
        return rate

    def _stretch(self, rate: float) -> float:
        return (len(self.requests) - 1) / rate / self.requests[-1].time

    def noting(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))

    def at_rate(self, rate: float) -> list[Request]:
        """The trace's own timestamps, stretched so that its bursts stay."""
        stretch = self._stretch(rate)
        return [request._replace(time=request.time * stretch) for request in self.requests]

    def fitted_to(self, context: int) -> "Trace":
        """Scale lengths, if need be, so that every request fits a model's context."""
        totals = sorted(request.prompt + request.output for request in self.requests)
        if totals[-1] <= context:
            fitting = tuple(request for request in self.lead if request.prompt + request.output <= context)
            return self if len(fitting) == len(self.lead) else replace(self, lead=fitting)
        scale = min(1.0, context / totals[int((1 - _CLIPPED) * (len(totals) - 1))])

        def shrink(request: Request) -> Request:
            own = min(scale, context / (request.prompt + request.output))
            output = min(max(1, int(request.output * own)), context - 1)
            prompt = min(max(1, int(request.prompt * own)), context - output)
            return _shared_part_scaled(request, scale, prompt)._replace(prompt=prompt, output=output)

        shrunk = replace(self, requests=list(map(shrink, self.requests)), lead=tuple(map(shrink, self.lead)))
        how = (
            f"scaled by {scale:.2f}, and the longest clipped," if scale < 1 else "of the longest requests were clipped"
        )
        note = f"Lengths {'were ' if scale < 1 else ''}{how} to fit a context of {context:,} tokens."
        return replace(shrunk, scale=scale, block_tokens=self.block_tokens * scale).noting(note)

    def summary(self) -> dict[str, Any]:
        count = len(self.requests)
        scored = self.replayed[-count:]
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
            "cached_share": round(sum(r.reused for r in scored) / sum(r.prompt for r in scored), 4),
            "streamed_share": round(sum(r.stream for r in self.requests) / count, 4),
            "reading": self.reading or None,
            "logged_rate": self.logged_rate and float(f"{self.logged_rate:.4g}"),
        }

"""An endless batch beside a trace. The simulator and the load client send it alike: from a pool of clients."""

from collections.abc import Iterator
from itertools import count
from math import ceil, inf
from statistics import fmean
from typing import Any

from fbserve.policy.settings import FLEX
from fbserve.traces.request import Request
from fbserve.traces.trace import Trace

_SETTLING = 30.0  # Seconds at the start that do not count, up to a third of a run, since few answers end in them.
_QUEUED = 1.25  # The clients for each request that a rank can hold, so that some always wait.


def clients_to_fill(batch: Trace, kv_tokens: int, slots: int, ranks: int) -> int:
    held = kv_tokens / fmean(r.prompt - r.reused + r.output / 2 for r in batch.replayed)
    return ceil(_QUEUED * ranks * min(held, slots))


def _endless(batch: Trace, ordered: bool) -> Iterator[Request]:
    """Each lap has new text."""
    requests = sorted(batch.replayed, key=lambda request: tuple(request.blocks)) if ordered else batch.replayed
    for lap in count():
        for request in requests:
            blocks = [hash((FLEX, lap, block)) for block in request.blocks] if request.ends else ()
            yield request._replace(blocks=blocks, scored=False, lane=-1, tenant="", slo_class=FLEX, stream=False)


class EndlessBatch:
    """If `ordered`, requests with a shared prefix follow each other, as the Batch API has them."""

    def __init__(self, batch: Trace, clients: int, ordered: bool) -> None:
        self.clients = clients
        self._requests = _endless(batch, ordered)
        self._answers: list[tuple[float, int, int]] = []
        self._first, self._last = inf, -inf

    def next(self, now: float) -> Request:
        return next(self._requests)._replace(time=now)

    def answered(self, request: Request, now: float) -> None:
        self._answers.append((now, request.prompt, request.output))

    def count_until(self, now: float) -> None:
        """Answers count between the first call and the last, which come with the trace's scored requests."""
        self._first, self._last = min(self._first, now), max(self._last, now)

    def figures(self) -> dict[str, Any]:
        whole = max(self._last - self._first, 1e-3)
        seconds = whole - min(_SETTLING, whole / 3)
        answers = [(prompt, output) for at, prompt, output in self._answers if 0 <= self._last - at <= seconds]
        return {
            "clients": self.clients,
            "requests_per_s": round(len(answers) / seconds, 4),
            "tokens_per_s": round(sum(map(sum, answers)) / seconds, 1),
            "output_tokens_per_s": round(sum(output for _, output in answers) / seconds, 1),
        }

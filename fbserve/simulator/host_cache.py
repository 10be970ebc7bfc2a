"""A rank's cache in host memory, as vLLM's offloading connector keeps it, counted in tokens.

It stores prompts and no answers. What was used longest ago goes first, the end of a prompt before its beginning.
"""

from bisect import bisect_right
from collections import OrderedDict, deque
from collections.abc import Hashable, Sequence
from itertools import islice
from math import inf

from fbserve.device.host import HostTier, Link
from fbserve.simulator.job import SimJob

# The connector walks a request's blocks in Python, while the engine schedules nothing else. These are its seconds for
# each token, as measured with vLLM 0.36 on the machine of docs/results.md.
CPU_TO_LOOK_UP = 0.15e-6
_CPU_TO_START = 0.6e-6
_CPU_TO_END = 0.2e-6  # A load, or a request.


def _stretches(job: SimJob) -> tuple[Sequence[Hashable], Sequence[int], Sequence[int]]:
    """Their keys, beginnings and ends. The last is the part of the prompt that no other request has."""
    return (*job.blocks, job), (0, *job.ends), (*job.ends, job.prompt)


class HostCache:
    def __init__(self, tier: HostTier) -> None:
        self.used = 0
        self._size = tier.tokens
        self._tokens: OrderedDict[Hashable, int] = OrderedDict()  # How much of each stretch's beginning is there.
        self._link = Link(tier.seconds_a_token)
        self._loads: deque[tuple[float, SimJob]] = deque()  # Each with its end.
        self._polls = 0.0, 0.0  # When the last two steps were decided.
        self._cpu = 0.0

    def reach(self, job: SimJob, cached: int) -> int:
        """Up to where it has the prompt, going on from the `cached` tokens that the GPU has."""
        held = self._tokens.get
        for key, begin, end in islice(zip(*_stretches(job), strict=True), bisect_right(job.ends, cached), None):
            if (reached := begin + held(key, 0)) < end:
                return min(max(cached, reached), job.tokens - 1)
            cached = end
        return min(cached, job.tokens - 1)

    def store(self, job: SimJob, context: int) -> None:
        """Stores run beside the steps and the loads, and delay neither."""
        tokens = self._tokens
        for key, begin, end in zip(*map(reversed, _stretches(job)), strict=True):
            there, size = tokens.get(key, 0), (end if end < context else context) - begin
            if size > there:
                tokens[key], self.used = size, self.used + size - there
            if size > 0 or there:
                tokens.move_to_end(key)
        while (excess := self.used - self._size) > 0:
            oldest = next(iter(tokens))
            self.used -= min(excess, tokens[oldest])
            tokens[oldest] -= excess
            if tokens[oldest] <= 0:
                del tokens[oldest]

    def started(self, hit: int) -> None:
        self._cpu += _CPU_TO_START * hit

    def stopped(self, job: SimJob, context: int) -> None:
        self._cpu += _CPU_TO_END * context
        if context < job.prompt:
            self.store(job, context)

    def take_cpu_seconds(self) -> float:
        """Those that the connector has taken since the last call."""
        seconds, self._cpu = self._cpu, 0.0
        return seconds

    def load(self, job: SimJob, hit: int, tokens: int, now: float) -> None:
        """So many `tokens` that follow the GPU's `hit`."""
        self.store(job, 0)  # A load counts as a use.
        self.started(hit + tokens)
        self._loads.append((self._link.copy(tokens, now + self._cpu), job))

    @property
    def next_arrival(self) -> float:
        return self._loads[0][0] if self._loads else inf

    def arrived(self, now: float, idle: bool) -> list[SimJob]:
        """Call as each step is decided. A worker reports with a step's tokens, and those come two decisions later."""
        heard = now if idle else self._polls[0]
        self._polls = (now if idle else self._polls[1]), now
        jobs = []
        while self.next_arrival <= heard:
            jobs.append(self._loads.popleft()[1])
        self._cpu += _CPU_TO_END * sum(job.tokens for job in jobs)
        return jobs

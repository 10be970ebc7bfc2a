"""A rank's KV cache, as vLLM keeps it, counted in tokens.

Running requests hold a shared prefix once. What they let go stays cached until the room is needed. It then goes in the
order in which it was let go, the end of a prompt before its beginning.
"""

from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass

from fbserve.simulator.job import SimJob


@dataclass(slots=True)
class _Hold:
    blocks: int  # so many of the job's first blocks have it as a user
    shared: int  # the tokens of its context that lie in those; the rest are its own
    hit: int  # so many of those blocks were there when it started


class KvCache:
    def __init__(self, size: int) -> None:
        self.size = size
        self.used = 0  # by running requests. A rank adds each decode itself
        self._tokens: dict[Hashable, int] = {}  # how much is there of each block, and of what was each job's own
        self._users: dict[int, int] = {}
        self._idle: OrderedDict[Hashable, None] = OrderedDict()
        self._idle_tokens = 0
        self._holds: dict[SimJob, _Hold] = {}
        self._expendable: set[Hashable] = set()  # the shared blocks that background work has computed

    @property
    def free(self) -> int:
        return self.size - self.used

    def _push_out(self) -> None:
        """Catch up with the growth of `used`. Nothing sees the cache without this, so it need not run at each step."""
        while self._idle and (excess := self.used + self._idle_tokens - self.size) > 0:
            oldest = next(iter(self._idle))
            if self._tokens[oldest] > excess:
                self._tokens[oldest] -= excess
                self._idle_tokens -= excess
            else:
                self._forget(oldest)

    def _forget(self, key: Hashable) -> None:
        del self._idle[key]
        self._expendable.discard(key)
        self._idle_tokens -= self._tokens.pop(key)

    def _walk(self, job: SimJob) -> tuple[int, int, int, int]:
        """The blocks that it hits, their tokens, those of them that no one holds, and what it left itself."""
        self._push_out()
        count = hit = idle = 0
        for block, end in zip(job.blocks, job.ends, strict=True):
            if tokens := self._tokens.get(block, 0):
                count, hit = count + 1, hit + tokens
                idle += 0 if block in self._users else tokens
            if hit < end:
                return count, hit, idle, 0
        return count, hit, idle, max(0, min(self._tokens.get(job, 0), job.tokens - 1 - hit))

    def hit(self, job: SimJob) -> int:
        return self.look_up(job)[0]

    def look_up(self, job: SimJob) -> tuple[int, int]:
        """Its hit, and how much of that no one holds. The last token is always computed."""
        _, shared, idle, own = self._walk(job)
        return min(shared + own, job.tokens - 1), idle + own

    def start(self, job: SimJob, reserved: int = 0) -> int | None:
        """Hold what a job hits, and return its hit. As in vLLM, that is None unless its whole prompt fits."""
        count, shared, idle, own = self._walk(job)
        hit = min(shared + own, job.tokens - 1)
        if job.tokens - hit + idle + own > self.free - reserved:
            return None
        if job in self._idle:
            self._forget(job)
        for block in job.blocks[:count]:
            if block not in self._users:
                del self._idle[block]
            self._users[block] = self._users.get(block, 0) + 1
        self._idle_tokens -= idle
        self.used += idle + own
        self._holds[job] = _Hold(count, hit - own, count)
        return hit

    def fill(self, job: SimJob, context: int, tokens: int) -> None:
        """Take room for a job's next chunk. Others can hit it at once. What another has just computed is held twice."""
        self.used += tokens
        ends, reached, hold = job.ends, context + tokens, self._holds[job]
        for index in range(bisect_right(ends, context), len(ends)):
            block, begin = job.blocks[index], ends[index - 1] if index else 0
            if begin >= reached:
                break
            if index >= hold.blocks:
                if block in self._idle:
                    self._forget(block)
                self._users[block], hold.blocks = self._users.get(block, 0) + 1, index + 1
            there = self._tokens.get(block, 0)
            self._tokens[block] = max(there, min(ends[index], reached) - begin)
            hold.shared += self._tokens[block] - there

    def release(self, job: SimJob, context: int, evict_first: bool = False) -> None:
        """With `evict_first`, what the job or its like has computed goes before all else that is cached."""
        self._push_out()
        hold = self._holds.pop(job)
        freed = context - hold.shared
        if freed:
            self._tokens[job], self._idle[job] = freed, None
        for block in reversed(job.blocks[: hold.blocks]):
            if (users := self._users.pop(block)) > 1:
                self._users[block] = users - 1
            else:
                self._idle[block] = None
                freed += self._tokens[block]
        self.used -= freed
        self._idle_tokens += freed
        if evict_first:
            self._expendable.update(job.blocks[hold.hit : hold.blocks])
            for key in (*filter(self._expendable.__contains__, job.blocks[: hold.blocks]), job):
                if key in self._idle:
                    self._idle.move_to_end(key, last=False)

"""A model of vllm-router's policy `cache_aware`."""

from collections.abc import Sequence

from fbserve.simulator.job import SimJob
from fbserve.simulator.rank import Rank
from fbserve.simulator.systems import System


class CacheAwareRouter:
    """It follows the longest prefix that it has sent anywhere, unless the ranks' loads are too far apart.

    It knows only the requests in flight and what it sent. In a run it never forgets, whatever the ranks evict.
    """

    def __init__(self, ranks: Sequence[Rank], system: System) -> None:
        self._ranks = ranks
        self._flags = system.router_flags()
        self._sent: dict[int, set[int]] = {}  # by block, the ranks

    def choose(self, job: SimJob) -> int:
        loads, flags = [rank.unfinished for rank in self._ranks], self._flags
        most, least = max(loads), min(loads)
        uneven = most - least > flags["balance_abs_threshold"] and most > flags["balance_rel_threshold"] * least
        choices: Sequence[int] = range(len(loads))
        for block, end in () if uneven else zip(reversed(job.blocks), reversed(job.ends), strict=True):
            if block in self._sent and end > flags["cache_threshold"] * job.prompt:
                choices = sorted(self._sent[block])
                break
        chosen = min(choices, key=loads.__getitem__)
        for block in reversed(job.blocks):
            if chosen in (holders := self._sent.setdefault(block, set())):
                break
            holders.add(chosen)
        return chosen

"""How much of a rank each tenant holds just now. A debt follows use only slowly, while streams stay for minutes."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from fbserve.policy.job import Job
from fbserve.policy.outlook import decode_share
from fbserve.policy.room import Room
from fbserve.policy.step_model import StepModel

SURCHARGE = 4.0  # seconds of debt for holding a whole rank. With less, a slow flood fills it before it is noticed
_MOST_ASKED = 1.5  # seconds. It marks a sudden flood before any of it is served; more would outweigh the weights
_NEGLIGIBLE = 0.1


@dataclass
class Holdings:
    """A request holds the largest of its shares of the blocks, the slots and the time that steps leave for decodes."""

    room: Room
    model: StepModel
    weight: Callable[[str], float]
    growth: Callable[[str], float]
    by_weight: dict[str, float] = field(default_factory=lambda: defaultdict(float))

    def _size(self, job: Job) -> float:
        room, more = self.room, max(0, int(self.growth(job.label)) - job.answered)
        decode = decode_share(job, self.model, more) / self.model.left_of(job.tpot)
        return max(room.layout.blocks(job.own_tokens + more) / room.kv, decode, 1 / room.slots) / self.weight(
            job.tenant
        )

    def take(self, jobs: Iterable[Job]) -> None:
        for job in jobs:
            self.by_weight[job.tenant] += self._size(job)

    def along_with(self, job: Job) -> float:
        """What its tenant would hold, by weight, once a waiting job had started."""
        return self.by_weight.get(job.tenant, 0.0) + self._size(job)

    def surcharges(self, waiting: Iterable[Job]) -> dict[str, float]:
        """What is added to the debts, for what is held and for the prefills that are `waiting` to be on time."""
        added: dict[str, float] = defaultdict(float)
        for job in waiting:
            added[job.tenant] = min(added[job.tenant] + job.work * (not job.too_long), _MOST_ASKED)
        if self.by_weight:
            # Tenants that hold in proportion to their weights get the same.
            top = max(self.by_weight, key=self.by_weight.__getitem__)
            scale = SURCHARGE * min(self.weight(top), 1 / self.by_weight[top])
            for tenant, held in self.by_weight.items():
                added[tenant] += scale * held
        return {tenant: seconds for tenant, seconds in added.items() if seconds > _NEGLIGIBLE}

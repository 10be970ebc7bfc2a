"""The requests that were sent to a rank, and that its last report does not include."""

from typing import NamedTuple

from fbserve.policy.scheduler.budget import Amount


class Reservation(NamedTuple):
    """What a request takes of a rank."""

    work: float
    ttft: float
    demand: Amount
    spare: bool  # It will get only what on-time work leaves: it is too long, or its tenant is over its share there.
    sent_at: float


class Unseen(dict[int, Reservation]):
    """By serial. It keeps their sums, so that placing each request of a burst costs no more than placing the first."""

    def __init__(self) -> None:
        super().__init__()
        self.spare: dict[int, float] = {}  # The work of those that get only what on-time work leaves.
        self._reset()

    def _reset(self) -> None:
        # These are of the others.
        self.demand, self._work, self._loosest = Amount(), 0.0, 0.0

    def book(self, serial: int, reserved: Reservation) -> None:
        self[serial] = reserved
        if reserved.spare:
            self.spare[serial] = reserved.work
        else:
            self.demand, self._work = self.demand.plus(reserved.demand), self._work + reserved.work
            self._loosest = max(self._loosest, reserved.ttft)

    def release(self, serial: int) -> None:
        reserved = self.pop(serial, None)
        if reserved and self.spare.pop(serial, None) is None:
            self.demand, self._work = self.demand.less(reserved.demand), self._work - reserved.work
        if len(self) == len(self.spare):
            self._reset()  # So that no rounding error lasts.

    def work_within(self, ttft: float) -> float:
        """The seconds of on-time prefill with that target, or a tighter one."""
        if self._loosest <= ttft:
            return self._work
        return sum(each.work for each in self.values() if each.ttft <= ttft and not each.spare)

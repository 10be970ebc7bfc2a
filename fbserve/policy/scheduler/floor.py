"""The least share of the device that late work gets, so that on-time work can't keep it waiting for ever."""

from math import exp, inf

from fbserve.policy import tuning
from fbserve.policy.job import Job, Tier
from fbserve.policy.scheduler.tenants import Tenants


class Floor:
    def __init__(self, tenants: Tenants) -> None:
        self._tenants = tenants
        self._paid_until = -inf
        self._share, self._last_end = 1.0, 0.0

    @property
    def share(self) -> float:
        """The share of time that late prefills can count on, going by what they have been getting."""
        return max(self._share, tuning.FLOOR)

    def is_owed_to(self, job: Job, now: float) -> bool:
        """Whether a job goes before on-time work just now."""
        return job.tier is Tier.OVERDUE and now >= self._paid_until and not self._tenants.is_over(job.tenant)

    def pay(self, seconds: float, now: float) -> None:
        """Late work has taken so many seconds of the device."""
        lasts = seconds / tuning.FLOOR
        self._paid_until = min(max(self._paid_until, now) + lasts, now + max(lasts, tuning.FLOOR_GAP))

    def observe(self, share: float, end: float) -> None:
        """Late prefills got this share of a step. If none waited, that counts as all of it."""
        weight = 1 - exp(-max(end - self._last_end, 0.0) / tuning.SHARE_MEMORY)
        self._share, self._last_end = self._share + weight * (share - self._share), end

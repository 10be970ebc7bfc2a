"""The worker's half of vLLM's offloading connector, on the emulated device. It moves no bytes, and takes their time."""

from typing import Any, NamedTuple

from vllm.distributed.kv_transfer.kv_connector.v1.offloading.common import OffloadingWorkerMetadata
from vllm.v1.outputs import KVConnectorOutput

from fbserve.config.device_options import OFFLOADING
from fbserve.device.host import HostTier, Link


def is_offloading(vllm_config: Any) -> bool:
    return bool(vllm_config.kv_transfer_config and vllm_config.kv_transfer_config.kv_connector == OFFLOADING)


class _Copy(NamedTuple):
    end: float
    waiter: str | None = None  # The request that can start once it has ended.


class HostCopies:
    def __init__(self, tier: HostTier, block_size: int, workers: int) -> None:
        self._loads, self._stores = Link(tier.seconds_a_token), Link(tier.seconds_a_token)
        self._block_size, self._workers = block_size, workers
        self._copies: dict[int, _Copy] = {}

    def begin(self, jobs: Any, now: float, free_at: float) -> float:
        """Take a step's jobs, when the device is busy until `free_at`. Returns the end of those that it must await."""
        for key, job in jobs.store_jobs.items():
            self._copies[key] = _Copy(self._stores.copy(self._tokens(job.src_spec), max(now, free_at)))
        awaited = set(jobs.jobs_to_flush or ())
        for key, job in jobs.load_jobs.items():
            within_the_step = getattr(job, "sync", False)  # From 0.36.
            end = self._loads.copy(self._tokens(job.dst_spec), now)
            self._copies[key] = _Copy(end, None if within_the_step else job.req_id)
            awaited |= {key} if within_the_step else set()
        return max((self._copies[key].end for key in awaited if key in self._copies), default=0.0)

    def _tokens(self, on_the_gpu: Any) -> int:
        return len(on_the_gpu.block_ids) * self._block_size

    def ended(self, now: float) -> KVConnectorOutput:
        """What the workers report with a step."""
        done = {key: self._copies.pop(key) for key, copy in list(self._copies.items()) if copy.end <= now}
        return KVConnectorOutput(
            finished_recving={copy.waiter for copy in done.values() if copy.waiter} or None,
            kv_connector_worker_meta=OffloadingWorkerMetadata(dict.fromkeys(done, self._workers)) if done else None,
        )

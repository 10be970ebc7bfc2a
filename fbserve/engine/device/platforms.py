"""vLLM platforms for what its CPU platform would switch off."""

from typing import Any

from vllm.platforms.cpu import CpuPlatform


class AsyncCpuPlatform(CpuPlatform):
    """Keeps `async_scheduling: true`, so that the path GPU users run can be tried on a real model."""

    @classmethod
    def check_and_update_config(cls, vllm_config: Any) -> None:
        wanted = vllm_config.scheduler_config.async_scheduling
        super().check_and_update_config(vllm_config)
        vllm_config.scheduler_config.async_scheduling = wanted


class EmulatedPlatform(CpuPlatform):
    """Leaves the config as a GPU would have it, and needs no kernels, so that either wheel runs on any machine."""

    ray_device_key = "GPU"  # Ray need only be told that it has some, with --num-gpus.

    @classmethod
    def check_and_update_config(cls, vllm_config: Any) -> None:
        vllm_config.compilation_config.cudagraph_capture_sizes = []

    @classmethod
    def import_kernels(cls) -> None:
        pass

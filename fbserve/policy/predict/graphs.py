"""What CUDA graphs mean for a step's time. A graph replays all of a step's kernels with one launch."""

from typing import NamedTuple


class Graphs(NamedTuple):
    tokens: int = 0  # The largest step that has a graph, or 0 on a device without graphs.
    launch: float = 0.0  # A larger step is launched kernel by kernel, so it takes at least this long.
    prefill: float = 0.0  # Any prefill chunk takes a step off the graph for decodes, which adds this much.

    def step_seconds(self, kernels: float, tokens: float, has_prefill: bool) -> float:
        """The time of a step whose kernels alone take `kernels` seconds."""
        seconds = kernels + self.prefill if has_prefill else kernels
        return max(seconds, self.launch) if tokens > self.tokens else seconds

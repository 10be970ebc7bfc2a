"""The settings that tuning tries for each knob of a system. Each list is in order, and most end with "off"."""

from bisect import bisect_right
from statistics import fmean

from fbserve.simulator.case import Case
from fbserve.simulator.systems import BY_PROMPT, BY_UNCACHED

# Multiples of the tokens that one TPOT can prefill. Beside long contexts, far fewer fit.
_STEP_TOKENS = (0.06, 0.1, 0.15, 0.22, 0.3, 0.4, 0.5, 0.6, 0.7, 0.77, 0.84, 0.9, 0.95, 1.0, 1.1, 1.3, 2.0, 4.0)
_THRESHOLDS = (0.015, 0.03, 0.06, 0.09, 0.12, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0, 1.5)
# Of the prompts that one TTFT can prefill.
_CAPS = (0.03, 0.06, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.15, 1.3, 1.6, 2.5, 4.0, 8.0, 16.0, 100.0)
# Of the requests that the KV cache holds.
_SLOTS = (0.1, 0.15, 0.22, 0.3, 0.4, 0.5, 0.62, 0.75, 0.9, 1.1, 1.4)
_ROUTER: dict[str, list[float]] = {
    "balance_abs": [1, 2, 3, 5, 8, 16, 32, 64],
    "balance_rel": [1.1, 1.5, 3.0],
    "cache_threshold": [0.3, 0.6, 0.8, 0.9],
}
_LONGEST_STEP = 1 << 17


def _rounded(tokens: float) -> int:
    """To five binary digits, which keeps the edges of a GPU's tiles among the settings."""
    unit = 1 << max(int(tokens).bit_length() - 5, 0)
    return max(8, round(tokens / unit) * unit)


def _pace(case: Case) -> float:
    return max(case.targets.tpot, 1.2 * case.timing.seconds(1, 0))


def tokens_in_a_tpot(case: Case) -> int:
    seconds = case.timing.seconds
    return max(bisect_right(range(2, _LONGEST_STEP), _pace(case), key=lambda size: seconds(0, 0, [(size, 0)])), 8)


def grids(case: Case) -> dict[str, list[float]]:
    targets, requests, pace, tokens = case.targets, case.trace.replayed, _pace(case), tokens_in_a_tpot(case)
    prompt, fresh = fmean(r.prompt for r in requests), fmean(max(r.prompt - r.reused, 1) for r in requests)
    # vLLM's cap counts a prompt whole, however much of it is cached.
    queue = case.ranks * targets.ttft_for(round(prompt), round(prompt - fresh)) * tokens / pace * prompt / fresh
    own = prompt if case.trace.closed_loop else fresh
    held = min(case.kv_tokens / (own + fmean(r.output for r in requests) / 2), case.slots)
    shares = case.trace.shares_prefixes
    return {
        "step_tokens": sorted({_rounded(k * tokens) for k in _STEP_TOKENS}),
        "cap": sorted({max(round(k * queue), 8) for k in _CAPS}),
        "threshold": [*sorted({_rounded(k * tokens) for k in _THRESHOLDS}), 0],
        "slots": [*sorted({max(1, round(k * held)) for k in _SLOTS if k * held < case.slots}), 0],
        "priority": [BY_UNCACHED, BY_PROMPT, 0] if shares else [BY_PROMPT, 0],
        "interval": [8, 4, 3, 2, 0],
        "window": [64, 8, 0] if shares else [0],
        **{knob: grid if shares else [0] for knob, grid in _ROUTER.items()},
    }


def slicings(grids: dict[str, list[float]]) -> list[dict[str, float]]:
    """Thresholds of under a third of a step, each with a few sizes of step if that is a knob too."""
    thresholds = grids.get("threshold", [])[:-1]
    if "step_tokens" not in grids:
        return [{"threshold": threshold} for threshold in thresholds]
    steps = grids["step_tokens"][::-4][1:4]
    return [{"step_tokens": step, "threshold": size} for step in steps for size in thresholds if 3 * size < step]

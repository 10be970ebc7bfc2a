"""Which prompts no schedule can have on time, and what target would suit them."""

from bisect import bisect_left

from fbserve.policy import tuning
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.targets import Targets
from fbserve.units import format_duration, round_duration


def longest_on_time(targets: Targets, model: StepModel, most: int) -> int:
    """The uncached tokens, up to `most`, that an idle rank computes within the TTFT."""
    return bisect_left(range(1, most + 1), True, key=lambda n: model.a + model.chunk_time(n) > targets.ttft_for(n))


def per_1k_tokens_for(tokens: int, targets: Targets, model: StepModel) -> float:
    """With it, a prompt that long has as much time as the scheduler allows one that is too long."""
    needed = tuning.LONG_PROMPT_STRETCH * (model.a + model.chunk_time(tokens))
    return round_duration(max(1000 * (needed - targets.ttft) / tokens, 1.1 * targets.ttft_per_1k_tokens))


def at_start(classes: dict[str, Targets], model: StepModel, context: int) -> list[str]:
    return [
        f"class '{name}' can't be on time with an uncached prompt of over {longest:,} tokens, and the model takes "
        f"{context:,}. If yours are that long, set 'ttft_per_1k_tokens: "
        f"{format_duration(per_1k_tokens_for(context, targets, model))}' for it"
        for name, targets in classes.items()
        if 0 < (longest := longest_on_time(targets, model, context)) < context
    ]

"""What a result means for the reader's number of GPUs."""

from math import ceil

from fbserve.bench.report.verdict import contenders
from fbserve.bench.result import Result
from fbserve.units import plural, round_rate


def sizing(result: Result) -> str:
    """In proportion to the capacity that was found. Empty for a plan, which gives the sizes itself."""
    if result.ranks_needed or not result.runs or result.trace.pooled:
        return ""
    ours, rivals = contenders(result)
    found = {name: most for name in (ours, *rivals[:1]) if (most := result.capacity(name))}
    if not found:
        return "No GPU count follows, since no rate tried kept 99% on time. Try a lower --rate, or looser targets."
    ranks, gpus = result.setup.get("ranks", 1), result.setup.get("GPUs in a rank")
    unit = "GPU" if gpus else "rank" if "ranks" in result.setup else "such server"
    # Users try the log's rate as it is printed, so neither its later digits nor a float's may add a rank.
    rate = round_rate(result.trace.logged_rate) if result.trace.logged_rate else 10 * max(found.values())
    # Ranks in lockstep carry what they do only together, so they come in whole groups.
    group = ranks if result.setup.get("lockstep") else 1
    needed = {name: group * ceil(round(ranks / group * rate / most, 9)) for name, most in found.items()}
    counts = (f"{plural(count * (gpus or 1), unit)} with {name}" for name, count in needed.items())
    whose = "the log's own " if result.trace.logged_rate else ""
    sentences = [f"To keep 99% on time at {whose}{rate:.3g} requests a second takes about {', or '.join(counts)}."]
    if len(found) > 1 and (ratio := found[rivals[0]] / found[ours]) != 1:
        sentences.append(f"For every 100 {unit}s that {rivals[0]} needs, {ours} needs {100 * ratio:.0f}.")
    if any(result.is_lower_bound(name) for name in found):
        sentences.append("Fewer may do, since the highest rate tried was still on time.")
    return " ".join([*sentences, "That is in proportion; 'fbserve simulate --plan' tries the size itself."])

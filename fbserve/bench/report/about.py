"""What a reader who did not run it needs to know of a result: what ran, on what, and what was left out."""

from fbserve.bench.report.verdict import is_stock
from fbserve.bench.result import Result
from fbserve.units import describe_targets, plural

_LABELS = {
    "simulated": "Simulated: no engine ran, and a model of vLLM took each step's time from a profile.",
    "emulated": "Emulated: real vLLM ran on a timed stand-in for the device. This is not a GPU measurement.",
    "measured on CPU": "Measured on CPU: a real model ran, but this is not a GPU measurement.",
    "measured": "Measured at the client, against a running server.",
}
_OPTIONS = ("KV cache type", "host cache of a rank", "drafts")
RULE = (
    "A stream is on time if its first token meets the TTFT, its mean pace meets the TPOT at every later token, and it "
    "is never silent for longer than the pause. An answer that is not streamed must be whole within the TTFT and a "
    "TPOT for each token. Refused and failed requests are misses."
)


def _what_ran(result: Result) -> str:
    setup, names = result.setup, list(result.ranks_needed or result.by_system())
    device = str(setup.get("device", "a device that the server does not name")).removeprefix("simulated ")
    size = f"{plural(setup['ranks'], 'rank')} of " if "ranks" in setup else ""
    lockstep = ", in lockstep" if setup.get("lockstep") else ""
    options = "".join(f" {name[0].upper()}{name[1:]}: {setup[name]}." for name in _OPTIONS if name in setup)
    return f"Ran {', '.join(names) or 'nothing'} with {setup.get('model')} on {size}{device}{lockstep}.{options}"


def _traffic(result: Result) -> str:
    trace, figures = result.trace, result.trace.summary()
    window = f", window {trace.window} of {trace.windows}" if trace.windows > 1 else ""
    logged = f", logged at {trace.logged_rate:.3g} a second" if trace.logged_rate else ""
    streamed = f", and {figures['streamed_share']:.0%} are streamed" if figures["streamed_share"] < 1 else ""
    return (
        f"{trace.label}: {len(trace.requests):,} {'turns of conversations' if trace.closed_loop else 'requests'}"
        f"{window}{logged}. The mean prompt has {figures['mean_prompt']:,.0f} tokens, "
        f"the mean answer {figures['mean_output']:,.0f}{streamed}."
    )


def _batch(result: Result) -> str:
    if not result.background:
        return ""
    figures = result.background.summary()
    return (
        f"Beside it, an endless batch of {result.background.label}. Its mean prompt has {figures['mean_prompt']:,.0f} "
        f"tokens, and its mean answer {figures['mean_output']:,.0f}."
    )


def _targets(result: Result) -> str:
    used = (name for name in result.trace.classes if name in result.classes)
    classes = "".join(f" Class {name}: {describe_targets(result.classes[name])}." for name in used)
    return f"Targets: {describe_targets(result.targets)}.{classes}"


def _left_out(result: Result) -> str:
    trace, sentences = result.trace, []
    if trace.skipped:
        sentences.append(f"Of the log's rows, {trace.skipped:,} could not be replayed: {trace.skipped_why}.")
    worst = max(result.runs, key=lambda run: run.left_out, default=None)
    if worst and worst.left_out:
        sentences.append(
            f"Left out of the shares on time and of capacity: {worst.left_out:,} of {len(worst.outcomes):,} requests "
            f"({worst.left_out / len(worst.outcomes):.1%}), whose prompts would be late even on an idle rank. They are "
            "still sent, and slow the others. 'ttft_per_1k_tokens' would give them a target that can be met."
        )
    elif worst:
        sentences.append("No request is left out of the figures.")
    return " ".join(sentences)


def about(result: Result) -> list[str]:
    lines = [f"{_what_ran(result)} {_LABELS[result.kind]}", _traffic(result), _batch(result)]
    lines += [_targets(result), _left_out(result)]
    if result.setup.get("lockstep") and any(map(is_stock, result.ranks_needed or result.by_system())):
        lines.append("The rivals lack vLLM's enable_prefill_hold, which may help ranks in lockstep.")
    return list(filter(None, lines))

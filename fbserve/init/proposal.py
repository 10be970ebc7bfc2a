"""`init --trace`: a draft config with targets, classes and ranks that suit a log, and the reasons for them."""

import shlex
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np

from fbserve.bench import contradictions
from fbserve.bench.deployment import Deployment
from fbserve.bench.workload import Workload
from fbserve.config import values
from fbserve.config.names import is_name
from fbserve.config.profile import Profile, find_profile, shipped_profiles
from fbserve.config.schema import MAX_RANKS, Config
from fbserve.config.tenants import Tenant
from fbserve.errors import UserError
from fbserve.init.advice import KINDS, Proposal, Trial, by_class, tightest, with_targets
from fbserve.init.conversion import Draft
from fbserve.policy.debts import OTHER
from fbserve.policy.settings import DEFAULT_CLASS, FLEX
from fbserve.policy.targets import BY_LENGTH, Targets
from fbserve.progress import progress
from fbserve.scoring.capacity import PROMISED
from fbserve.server.calibration import cache_folder, load_cached
from fbserve.simulator.case import Case
from fbserve.simulator.sustained import sustained_rate
from fbserve.units import format_duration, plural, round_rate

_MOST_REQUESTS = 3000
_MOST_CLASSES = 4
_LEAST_OF_A_CLASS = 20  # requests
_APART = 3.0  # A tenant whose prompts take so many times as long as another's needs a class of its own.
_BUSIEST = 0.9  # The most of what the ranks sustain that the traffic may take.
_SPECULATION = ("speculative_config", "spec_")
_SIZES = ("max_model_len", "max_num_batched_tokens", "max_num_seqs")


def profile_for(draft: dict[str, Any]) -> str:
    """The file that this machine measured last for the model, or else the name of the only one that is shipped."""
    model, gpus = draft["model"], _config(draft).count("tensor_parallel_size")

    def suits(profile: Profile) -> bool:
        return profile.describes(model) and profile.tensor_parallel == gpus

    for path in sorted(cache_folder().glob("*.yaml"), key=lambda path: -path.stat().st_mtime):
        if (own := load_cached(path)) and suits(own) and "emulated" not in own.device:
            return str(path)
    shipped = list(filter(suits, shipped_profiles()))
    if len(shipped) == 1:
        return shipped[0].name
    names = ", ".join(each.name for each in shipped or shipped_profiles())
    raise UserError(f"Name the device with --profile: a file from 'fbserve calibrate', or one of {names}.")


def _config(draft: dict[str, Any]) -> Config:
    """As much of the draft as a simulation reads."""
    options = {name: value for name, value in draft.get("vllm", {}).items() if not name.startswith(_SPECULATION)}
    sizes = {name: values.size(value) for name, value in options.items() if name in _SIZES}
    counts = {key: draft[key] for key in ("ranks", "api_servers") if isinstance(draft.get(key), int)}
    return Config(draft["model"], vllm=options | sizes, **counts)


def _largest(names: Counter[str]) -> list[str]:
    usable = (name for name, size in names.most_common() if size >= _LEAST_OF_A_CLASS and is_name(name))
    return [name for name in usable if name not in (DEFAULT_CLASS, FLEX, OTHER)][:_MOST_CLASSES]


def _with_classes(config: Config, case: Case) -> Config:
    """The log's own classes. Failing those, one for each tenant whose prompts are far longer than the others'."""
    requests = case.trace.replayed
    if names := _largest(Counter(request.slo_class for request in requests)):
        return replace(config, classes=dict.fromkeys(names, Targets()))
    tenants = _largest(Counter(request.tenant for request in requests))
    times = {t: np.quantile([case.idle_ttft(r) for r in requests if r.tenant == t], PROMISED) for t in tenants}
    slow = [tenant for tenant in tenants if times[tenant] > _APART * min(times.values())]
    return replace(config, classes=dict.fromkeys(slow, Targets()), tenants={t: Tenant(classes=(t,)) for t in slow})


def _rate(case: Case, given: float | None) -> float:
    """A log that does not tell gets half of what the ranks sustain."""
    return round_rate(given or case.trace.logged_rate or sustained_rate(case) / 2)


def _rank_counts(case: Case, rate: float, most: int) -> Iterator[int]:
    """Those to try, from the fewest that may keep up."""
    ranks = case.ranks
    while not case.trace.closed_loop and (lack := rate / _BUSIEST / sustained_rate(case.with_ranks(ranks))) > 1:
        # Ranks that share experts each carry more as they become more, so those are raised with care.
        ranks = ceil(ranks * (min(lack, 1.5) if case.shares_experts else lack))
        if ranks > most or not case.shares_experts:
            break
    while ranks <= most:
        yield ranks
        ranks = max(min(ceil(1.5 * ranks), most), ranks + 1)


def propose(draft: Draft, workload: Workload, device: str) -> Draft:
    """The targets hold for the requests of `workload`, and for a longer run of the same log."""
    profile, config, given = find_profile(device), _config(draft.config), workload.rates[0] if workload.rates else None
    for name, problem in contradictions.problems(config, profile):
        raise UserError(f"--trace can't propose targets: the server's {name} {problem}")
    windows = [replace(workload, requests=_MOST_REQUESTS)]
    whole = Deployment(profile, config).case(windows[0])
    if not by_class(whole):
        raise UserError(f"{whole.trace.name} has only flex requests, which need no targets. Give a log of the others.")
    most = max(whole.rank_counts(MAX_RANKS // 4)[-1], config.ranks)
    if workload.requests < len(whole.trace.requests):
        windows.insert(0, replace(workload, quiet=True))
    with progress("Trying targets", None, "runs") as advance:
        config, rate = _with_classes(config, whole), _rate(whole, given)
        for ranks in _rank_counts(whole, rate, most):
            deployment = Deployment(profile, replace(config, ranks=ranks))
            cases = [deployment.case(window) for window in windows]
            trials = [Trial(case, given or (_rate(case, None) if case.trace.logged_rate else rate)) for case in cases]
            if proposal := tightest(trials, advance):
                written = _written(draft, deployment, trials[-1], proposal, workload)
                command = _command(workload, device, trials[0].rate)
                written.notes.extend(
                    ["To try this file on the window that simulate takes, or at other rates:", command]
                )
                return written
    raise UserError(f"No {most} ranks of {profile.name} carry {rate:g} requests a second. Give a lower --rate.")


def _command(workload: Workload, device: str, rate: float) -> str:
    words = ["--trace", workload.trace, "--profile", device, "--rate", f"{rate:g}"]
    if workload.columns:
        words += ["--columns", ",".join(f"{role}={'+'.join(fields)}" for role, fields in workload.columns.items())]
    return f"fbserve simulate --config FILE {shlex.join(words)}"


def _in_words(targets: Targets) -> dict[str, str]:
    return {kind: format_duration(value) for kind in KINDS if (value := getattr(targets, kind))}


def _written(draft: Draft, deployment: Deployment, trial: Trial, proposal: Proposal, workload: Workload) -> Draft:
    assert deployment.config
    case, profile = with_targets(trial.case, proposal), deployment.profile
    changes: dict[str, Any] = {"slo": _in_words(case.targets)}
    # A class inherits what it does not set.
    inherited = {kind: "0ms" for kind in BY_LENGTH if getattr(case.targets, kind)}
    if case.classes:
        changes["classes"] = {name: inherited | _in_words(targets) for name, targets in case.classes.items()}
    if tenants := deployment.config.tenants:
        changes["tenants"] = {name: {"classes": [name]} for name in tenants}
    notes = [*draft.notes, *_reasons(case, trial.rate, profile, workload)]
    if case.ranks > _config(draft.config).ranks:
        changes["ranks"] = case.ranks
        notes.append(f"'ranks' is raised to {case.ranks}, since fewer can't keep up. Check that you have the GPUs.")
    if tenants:
        notes.append("Each tenant here has prompts far longer than the others'. Give it a key, or send its name.")
    elif case.classes:
        notes.append("The classes are the log's own. A request names its class in the header x-slo-class.")
    if any(name.startswith(_SPECULATION) for name in draft.config.get("vllm", ())):
        notes.append("The targets are for no drafts. Once you know their acceptance, give it to 'fbserve simulate'.")
    notes += [*case.trace.notes, *replace(deployment, config=None).warnings(case.ranks > 1)]
    if not profile.describes(draft.config["model"]):
        notes.append(f"The profile is of {profile.model}, so the targets may not suit {draft.config['model']}.")
    return Draft(draft.config | changes, notes)


def _reasons(case: Case, rate: float, profile: Profile, workload: Workload) -> list[str]:
    trace = case.trace
    source = "as given" if workload.rates else "the log's own" if trace.logged_rate else "half of what it sustains"
    reasons = [
        f"These are the tightest round targets that {PROMISED:.0%} of {len(trace.requests):,} typical requests of "
        f"{trace.label} keep at {rate:g} a second ({source}), simulated on {plural(case.ranks, 'rank')} of "
        f"{profile.name}. They leave no room for a busier hour or a slower device, so promise a little more."
    ]
    for name, requests in by_class(case).items():
        targets = case.classes.get(name, case.targets)
        usual, long = np.quantile([case.idle_ttft(request) for request in requests], (0.5, PROMISED))
        step = case.idle_tpot(int(np.median([request.prompt for request in requests])))
        reasons.append(
            f"{'slo' if name == DEFAULT_CLASS else name}: on an idle rank the median prompt takes {_short(usual)}, "
            f"the longest {1 - PROMISED:.0%} take {_short(long)} or more, and a token takes {_short(step)}. The rest "
            "is for bursts."
            + " The TTFT grows with the prompt, so that short ones get less." * bool(targets.ttft_per_1k_tokens)
            + " The TTFT grows with what no cache holds of the prompt." * bool(targets.ttft_per_1k_uncached_tokens)
        )
    return reasons


def _short(seconds: float) -> str:
    return format_duration(float(f"{seconds:.2g}"))

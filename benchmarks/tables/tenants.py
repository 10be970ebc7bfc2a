"""Tables of what tenants get, and of the load ratio."""

from benchmarks import gate, tenants, traffic
from benchmarks.cases import TRACES
from benchmarks.store import Figures, Store
from benchmarks.tables.common import table

_KINDS = {"short": "Short prompts", "giants": "Giants", "long": "Long outputs", "chat": "Chat"}


def _on_time(figures: Figures) -> str:
    return " / ".join(f"{figures[run]['modest']:.1%}" for run in ("alone", "without", "with"))


def _goodput(figures: Figures) -> str:
    return " / ".join(f"{figures['with'][key] / figures['without'][key]:.2f}×" for key in ("goodput", "tokens"))


def floods_emulated(store: Store) -> str:
    rows = [
        [
            _KINDS[spec.trace],
            f"{each['modest_requests']:,} / {each['flood_requests']:,}",
            _on_time(each),
            _goodput(each),
        ]
        for spec, each in store.finished(tenants.FLOODS_EMULATED).items()
    ]
    return table("Flood | Requests: modest / flood | Modest on time | Goodput: requests / tokens", rows)


def floods(store: Store) -> str:
    rows = [
        [f"`{spec.device}` × {spec.ranks}", _KINDS[spec.trace], _on_time(each), _goodput(each), _on_time(each["near"])]
        for spec, each in store.finished(tenants.FLOODS).items()
    ]
    return table("Device | Flood | Modest on time | Goodput: requests / tokens | Modest on time, at 0.4", rows)


def weights(store: Store) -> str:
    groups: dict[str, dict[str, str]] = {}
    for kind, cells in (("Emulated", tenants.WEIGHTS_EMULATED), ("Simulated", tenants.WEIGHTS)):
        for spec, figures in store.finished(cells).items():
            groups.setdefault(f"{kind} `{spec.device}` × {spec.ranks}", {})[spec.trace] = f"{figures['ratio']:.2f}"
    titles = (", ".join(dict.fromkeys(_KINDS[kind].lower() for kind in pair.split("-"))) for pair in tenants.PAIRS)
    rows = [[title, *(own.get(pair, "") for pair in tenants.PAIRS)] for title, own in groups.items()]
    return table(" | ".join(["Weights 3 and 1", *map(str.capitalize, titles)]), rows)


def equals(store: Store) -> str:
    rows = [
        [f"`{spec.device}`", *(f"{share:.1%}" for key, share in figures.items() if key != "stamp")]
        for spec, figures in store.finished(tenants.EQUALS).items()
    ]
    return table("On time | No tenants | 2 | 10 | 1,000", rows)


def load_ratio(store: Store) -> str:
    groups: dict[str, list[float]] = {}
    found = store.finished(gate.cells(traffic.REPORTED))
    for spec in traffic.specs(traffic.REPORTED):
        if "ratio_is_1" in (curve := found.get(spec, {}).get("fbserve", ())):
            kind = "Chat" if spec.trace in TRACES else spec.trace.replace("-", " ").capitalize()
            groups.setdefault(kind, []).append(curve["ratio_is_1"] / curve["true_capacity"])
    rows = [[kind, len(each), f"{min(each):.2f}–{max(each):.2f}"] for kind, each in groups.items()]
    return table("Traffic | Cases | The rate at which it passes 1, over the capacity", rows)

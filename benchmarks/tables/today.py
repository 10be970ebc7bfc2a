"""The tables of the results page: today's traffic, against the best rival and tuned stock."""

from collections import Counter
from collections.abc import Callable
from statistics import mean

from benchmarks import agreement, changes, traffic
from benchmarks.standings import Standing, mean_ratio, whole_standings
from benchmarks.store import Store
from benchmarks.tables.common import table

_KINDS = {"system-prompt": "One system prompt"}
_LOSS = -2.0  # points; less is within the noise of a window
_LOSSES_SHOWN = 8


def _title(kind: str) -> str:
    return _KINDS.get(kind, kind.capitalize())


def _spread(found: list[Standing], figure: str) -> str:
    ratios = [each.ratio(figure) for each in found]
    return f"**{mean_ratio(found, figure):.2f}×** ({min(ratios):.2f}–{max(ratios):.2f})"


def headline(store: Store) -> str:
    figures = {
        "capacity": "Capacity: the highest rate with 90% on time",
        "capacity_99": "Capacity with 99% on time",
        "peak": "Peak goodput: on-time requests a second",
    }
    found = whole_standings(store)
    rows = [
        [title, _spread(found, figure), f"{mean_ratio(found, figure, 'stock'):.2f}×"]
        for figure, title in figures.items()
        if found
    ]
    return table("fbserve, simulated | Over the best rival (worst–best case) | Over tuned stock", rows)


def _grouped(store: Store, title: str, key: Callable[[Standing], str]) -> str:
    groups: dict[str, list[Standing]] = {}
    for each in sorted(whole_standings(store), key=lambda each: traffic.specs(traffic.REPORTED).index(each.spec)):
        groups.setdefault(key(each), []).append(each)
    rows = []
    for name, found in groups.items():
        # Where all are on time, the first to be tried is credited.
        winners = Counter(p.best["system"]["name"] for each in found for p in each.points if p.stock["on_time"] < 0.99)
        stock, gap = mean_ratio(found, "capacity", "stock"), min(each.worst.gap for each in found)
        rows.append(
            [name, _spread(found, "capacity"), f"{stock:.2f}×", f"{gap:+.0f}", f"`{winners.most_common()[0][0]}`"]
        )
    header = "Capacity over the best rival | Over tuned stock | Worst load, points | Usual best rival"
    return table(f"{title} | {header}", rows)


def by_traffic(store: Store) -> str:
    return _grouped(
        store, "Traffic", lambda each: f"{_title(each.kind)}, {each.spec.ranks} rank" + "s" * (each.spec.ranks > 1)
    )


def by_device(store: Store) -> str:
    return _grouped(store, "Device", lambda each: f"`{each.spec.device}`" + ", in lockstep" * each.spec.lockstep)


def losses(store: Store) -> str:
    found = whole_standings(store)
    lost = [each for each in found if each.worst.gap < _LOSS]
    rows = [
        [
            _title(each.kind) + f" ({each.spec.trace})" * (each.kind == "chat"),
            f"`{each.spec.device}` × {each.ranks}",
            f"{each.worst.load}×",
            f"{each.worst.ours['on_time']:.0%}",
            f"{each.worst.best['on_time']:.0%}, `{each.worst.best['system']['name']}`",
            f"{each.worst.stock['on_time']:.0%}",
        ]
        for each in lost[:_LOSSES_SHOWN]
    ]
    count = (
        f"In {len(lost) or 'none'} of {len(found)} cases, the best rival leads by over {-_LOSS:g} points at some load."
    )
    worst = table("Traffic | Device and ranks | Load | fbserve on time | Best rival | Tuned stock", rows)
    return f"{count} The worst:\n\n{worst}" if lost else count * bool(found)


def learning(store: Store) -> str:
    rows = []
    for title, cells in changes.cells(traffic.REPORTED).items():
        if points := [point for figures in store.finished(cells).values() for point in figures["points"]]:
            gaps = [100 * (point["fbserve"]["on_time"] - point["best"]["on_time"]) for point in points]
            behind = max(point["fbserve"]["fell_behind"] for point in points)
            rows.append([title, f"{min(gaps):+.1f}", f"{mean(gaps):+.1f}", f"{behind:.1%}"])
    return table("Traffic | Points over the best rival: worst run | Mean | Most streams that fell behind", rows)


def emulated(store: Store) -> str:
    rows = [
        [
            f"{_title(spec.trace)}, `{spec.device}` × {spec.ranks}, {run['rate']:.2g} a second",
            f"`{run['system']}`",
            f"{run['on_time']:.0%} / {run['simulated']['on_time']:.0%}",
            f"{run['hits']:.0%} / {run['simulated']['hits']:.0%}",
            "{median:.1%} / {under_p99:.1%}".format(**run["step_errors"]) if "step_errors" in run else "",
        ]
        for spec, figures in store.finished(agreement.CELLS).items()
        for run in figures.values()
    ]
    both = "emulated / simulated"
    return table(f"Case | System | On time: {both} | Prefix hits: {both} | Step error: median / p99 under", rows)

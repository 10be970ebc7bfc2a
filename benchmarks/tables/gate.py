"""What the gate prints: every case, the worst first, and then the figures to watch."""

from benchmarks import gate, traffic
from benchmarks.standings import Standing, mean_ratio, standings
from benchmarks.store import Store
from fbserve.bench.scoring import CAPACITY_ATTAINMENT


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _row(each: Standing) -> list[str]:
    worst = each.worst
    return [
        f"{worst.gap:+.1f}",
        each.spec.trace,
        each.spec.device,
        each.ranks,
        f"{worst.load}×",
        f"{worst.ours['on_time']:.1%}",
        f"{worst.best['on_time']:.1%} {worst.best['system']['name']}",
        *(f"{each.ratio(figure):.2f}×" for figure in ("capacity", "capacity_99", "peak")),
        f"{max(point.ours['fell_behind'] for point in each.points):.1%}",
    ]


def _watched(store: Store, window: int, found: list[Standing]) -> list[list[str]]:
    points = [point for each in found for point in each.points]
    rows = [["Least attainment less the best rival's", f"{found[0].worst.gap:+.1f} points"]]
    for title, figure in (("Capacity", "capacity"), ("Capacity at 99%", "capacity_99"), ("Peak goodput", "peak")):
        both = f"{mean_ratio(found, figure):.2f}×, and {mean_ratio(found, figure, 'stock'):.2f}× tuned stock"
        rows.append([f"{title} over the best rival", both])
    if agents := [each for each in found if each.kind == "agents" and each.spec.ranks > 1]:
        rows.append(["The same capacity, for agents on several ranks", f"{mean_ratio(agents, 'capacity'):.2f}×"])
    rows.append(
        ["Most streams that begin on time and fall behind", f"{max(p.ours['fell_behind'] for p in points):.1%}"]
    )
    easy = [point.ours["refused"] for point in points if point.stock["on_time"] >= CAPACITY_ATTAINMENT]
    rows.append(["Most refused where stock keeps 90% on time", f"{max(easy, default=0):.2%}"])
    if beside := [point.ours["short"] - point.ours["short_alone"] for point in points if "short" in point.ours]:
        rows.append(["Short requests beside giants, against without them", f"{100 * min(beside):+.1f} points"])
    if bursts := [each["fbserve"] / each["stock"] for each in store.finished(gate.bursts(window)).values()]:
        rows.append(["Time to the last first token of a burst, over tuned stock", f"{max(bursts):.2f}×"])
    return rows


def report(store: Store, window: int) -> str:
    found, cases = standings(store, window), len(traffic.specs(window))
    lacking = f"{cases - len(found)} of {cases} cases lack rivals. Run --part chat-rivals --part other-rivals."
    if not found:
        return lacking
    header = ["points", "traffic", "device", "ranks", "at load", "fbserve", "best rival", "capacity", "at 99%", "peak"]
    parts = [_aligned([[*header, "fell behind"], *map(_row, found)]), _aligned(_watched(store, window, found))]
    return "\n\n".join([*parts, lacking] if len(found) < cases else parts)

"""Tables of the named cases: capacity, and the loads at which fbserve does worst."""

from statistics import median

from benchmarks.cases import Spec
from benchmarks.curves import EASY
from benchmarks.standings import AtLoad, Standing, at_loads, mean_ratio, standings
from benchmarks.store import Figures, Store
from benchmarks.tables.common import signed, table
from fbserve.scoring.capacity import LOWEST_LOAD

WORST_SHOWN = 10
_WAITS = "Longest wait, s: fbserve / `vanilla` | Longest pause, s: the same"
_KINDS = {"chat": "Chat", "agents": "Agents", "reasoning": "Reasoning", "lockstep": "Ranks in lockstep"}


def device_of(spec: Spec) -> str:
    options = (", lockstep" * spec.lockstep, ", host cache" * bool(spec.host), ", drafts" * bool(spec.drafts))
    return f"`{spec.device}` × {spec.ranks}{''.join(options)}"


def _against_vanilla(each: AtLoad, figure: str) -> str:
    return " / ".join(f"{float(f'{run[figure]:.3g}'):,g}" for run in (each.ours, each.vanilla))


def _left_out(each: Standing) -> int:
    return int(each.loads[0].ours["left_out"])


def headline(store: Store) -> str:
    if not (found := standings(store)):
        return ""

    def row(title: str, over: str, among: list[Standing]) -> list[str]:
        ratios = sorted(each.ratio(over) for each in among)
        return [
            title,
            f"**{median(ratios):.2f}×**",
            *(f"{x:.2f}×" for x in (ratios[0], ratios[-1], mean_ratio(among, over))),
        ]

    rows = [row("Over the best rival", "best", found), row("Over tuned stock", "stock", found)]
    for kind, title in _KINDS.items():
        if some := [each for each in found if each.kind == kind]:
            rows.append(row(f"{title}, over the best rival ({len(some)} cases)", "best", some))
    header = f"fbserve's capacity at 99%, simulated in {len(found)} cases | Median case | Worst | Best | Geometric mean"
    out, offered = sum(map(_left_out, found)), sum(each.figures["requests"] for each in found)
    notes = [f"Left out, as too long for any schedule: {out:,} of {offered:,} prompts."]
    if none := [each for each in found if not each.share("fbserve")]:
        both = sum(not each.share("best") for each in none)
        notes.append(
            f"In {len(none)} cases fbserve keeps 99% at no load tried, and counts as having the lowest, which flatters"
            f" it. In {both} of those the best rival fails too, and the ratio counts as 1."
        )
    return f"{table(header, rows)}\n\n{' '.join(notes)}"


def capacities(store: Store) -> str:
    def share(each: Standing, name: str) -> str:
        return f"{each.share(name):.2f}" if each.share(name) else f"under {LOWEST_LOAD}"

    rows = [
        [
            each.spec.trace,
            device_of(each.spec),
            f"{each.figures['sustained']:.3g}",
            share(each, "fbserve"),
            share(each, "best") + (f" `{name}`" if (name := each.figures["best"]["system"]) else ""),
            f"**{each.ratio():.2f}×**",
            f"{_left_out(each):,} of {each.figures['requests']:,}",
        ]
        for each in sorted(standings(store), key=Standing.ratio)
    ]
    return table("Traffic | Device and ranks | Sustained /s | fbserve | Best rival | Ratio | Left out", rows)


def worst_cells(store: Store) -> str:
    rows = [
        [
            each.spec.trace,
            device_of(each.spec),
            f"{each.load}×",
            signed(each.gap),
            f"{each.ours['on_time']:.1%}",
            f"{each.best['on_time']:.1%} `{each.best['system']}`",
            f"{each.ours['frozen']:.0%}",
            *(_against_vanilla(each, figure) for figure in ("longest_ttft", "longest_pause")),
            each.ours["left_out"],
        ]
        for each in at_loads(standings(store))[:WORST_SHOWN]
    ]
    header = "Traffic | Device and ranks | Load | Points | fbserve on time | Best rival | fbserve frozen"
    return table(f"{header} | {_WAITS} | Left out", rows)


def longest_waits(store: Store) -> str:
    """The worst cell of each case, so that one case does not fill the table."""
    worst = [
        max((each for each in case.loads if each.load <= EASY), key=lambda each: each.ours["longest_ttft"])
        for case in standings(store)
    ]
    rows = [
        [
            each.spec.trace,
            device_of(each.spec),
            f"{each.load}×",
            f"{each.over_vanilla('longest_ttft'):.1f}×",
            *(_against_vanilla(each, figure) for figure in ("longest_ttft", "longest_pause")),
        ]
        for each in sorted(worst, key=lambda each: -each.ours["longest_ttft"])[:WORST_SHOWN]
    ]
    return table(f"Traffic | Device and ranks | Load | Wait over `vanilla`'s | {_WAITS}", rows)


def what_clients_feel(store: Store) -> str:
    if not (cells := at_loads(standings(store))):
        return ""
    within, beyond = [each for each in cells if each.load <= 1], [each for each in cells if each.load > 1]
    easy, up_to = [each for each in cells if each.load <= EASY], f"up to {EASY} times the sustained rate"

    def most(side: str, figure: str, among: list[AtLoad]) -> float:
        return float(max(getattr(each, side)[figure] for each in among))

    def ratio(figure: str, among: list[AtLoad], over: str = "best") -> str:
        ratios = [each.ours[figure] / getattr(each, over)[figure] for each in among]
        return f"{max(ratios):.1f}×, and {median(ratios):.2f}× in the median cell"

    rows = [
        ("Points on time less the best rival's, up to the sustained rate", signed(within[0].gap)),
        ("The same, at 1.4 times it", signed(beyond[0].gap)),
        ("Requests refused", f"{most('ours', 'refused', cells):.1%}; the rival {most('best', 'refused', cells):.1%}"),
        (
            "Streams that pause for too long, up to the sustained rate",
            f"{most('ours', 'frozen', within):.0%}; the rival {most('best', 'frozen', within):.0%}",
        ),
        ("Median TTFT over the rival's", ratio("median_ttft", cells)),
        ("Median time to the whole answer over the rival's", ratio("median_answer", cells)),
        (f"Mean time to the whole answer over the rival's, {up_to}", ratio("mean_answer", easy)),
        (f"Longest wait for a first token over `vanilla`'s, {up_to}", ratio("longest_ttft", easy, "vanilla")),
        (f"Longest pause over `vanilla`'s, {up_to}", ratio("longest_pause", easy, "vanilla")),
    ]
    return table("fbserve | In its worst cell", rows)


def mixed_classes(store: Store) -> str:
    def shares(figures: Figures) -> str:
        return " / ".join(f"{figures['classes'][name]:.1%}" for name in ("default", "agent", "background"))

    cells = (each for standing in standings(store) if standing.kind == "mixed" for each in standing.loads)
    rows = [
        [device_of(each.spec), f"{each.load}×", shares(each.ours), shares(each.best), each.ours["left_out"]]
        for each in cells
        if each.load in (0.6, 1.0)
    ]
    return table("Device and ranks | Load | fbserve: chat / agents / background | Best rival | Left out", rows)


def load_ratio(store: Store) -> str:
    ratios: dict[float, list[float]] = {}
    for each in at_loads(standings(store)):
        if "load_ratio" in each.ours:
            ratios.setdefault(each.load, []).append(each.ours["load_ratio"])
    rows = [[f"{load}×", *(f"{f(own):.2f}" for f in (min, median, max))] for load, own in sorted(ratios.items())]
    return table("Load, over the sustained rate | Least load ratio | Median | Most", rows)

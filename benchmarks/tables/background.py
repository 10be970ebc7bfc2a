"""Tables of chat beside a batch, and of a batch alone."""

from statistics import median

from benchmarks import background, background_agreement
from benchmarks.cases import DEVICES
from benchmarks.standings import standings
from benchmarks.store import Figures, Store
from benchmarks.tables.common import signed, table


def _pair(cell: Figures, key: str) -> str:
    return f"{cell['alone'][key]:.0f} → {cell['beside'][key]:.0f}"


def _cells(store: Store) -> list[Figures]:
    rivals, cells = store.finished(background.rival_cells(store.window)), []
    for spec, loads in store.finished(background.our_cells(store.window)).items():
        for load, cell in loads.items() if spec in rivals else ():
            sustains, batch_rate = rivals[spec]["sustains"], cell["beside"]["batch_rate"]
            chat_use = cell["rate"] / sustains["chat"]
            figures = {
                "points": 100 * (cell["beside"]["on_time"] - cell["alone"]["on_time"]),
                "chat_use": chat_use,
                "use": chat_use + batch_rate / sustains["batch"],
                "rival_rate": rivals[spec][load]["batch_rate"],
            }
            cells.append(cell | figures | {"spec": spec, "load": load})
    return cells


def beside_a_batch(store: Store) -> str:
    rows = [
        [
            cell["spec"].trace,
            f"`{cell['spec'].device}` × {cell['spec'].ranks}",
            f"{cell['load']}×",
            signed(cell["points"]),
            _pair(cell, "ttft_ms"),
            _pair(cell, "tpot_ms"),
            f"{cell['chat_use']:.2f} → {cell['use']:.2f}",
            f"{cell['beside']['batch_rate']:.2f} / {cell['rival_rate']:.2f}",
        ]
        for cell in _cells(store)
    ]
    chat = "Chat | Device and ranks | Load | Points on time | Median TTFT, ms | Median TPOT, ms"
    return table(f"{chat} | Use of the device | Batch requests a second: fbserve / rival", rows)


def in_a_sentence(store: Store) -> str:
    """The README's headline."""
    if not ((found := standings(store)) and (cells := _cells(store))):
        return ""
    ratios, uses = sorted(each.ratio("best") for each in found), sorted(cell["use"] for cell in cells)
    alone, points = median(cell["chat_use"] for cell in cells), min(cell["points"] for cell in cells)
    return (
        f"- **{median(ratios):.2f}× the traffic** with 99% on time, over the best-tuned stock vLLM. That is the median "
        f"of {len(ratios)} simulated cases, and the worst is {ratios[0]:.2f}×.\n"
        f"- **{median(uses):.0%} of the GPU in use** with a batch beside chat, up from {alone:.0%}. That is the median "
        f"of {len(cells)} simulated cases, and the worst is {uses[0]:.0%}. Chat gets slower, and its share on time "
        f"falls by {-points:.1f} points at most."
    )


def a_batch_alone(store: Store) -> str:
    found = store.finished(background.alone_cells(store.window))
    gains = {(spec.trace, spec.device): each["fbserve"] / each["vanilla"] for spec, each in found.items()}
    rows = [
        [name, *(f"{gains[name, device]:.2f}×" if (name, device) in gains else "" for device in DEVICES)]
        for name in dict.fromkeys(name for name, _ in gains)
    ]
    return table(" | ".join(["Batch", *(f"`{device}`" for device in DEVICES)]), rows)


def emulated_beside_a_batch(store: Store) -> str:
    rows = [
        [
            f"{spec.trace}, `{spec.device}`",
            kind,
            f"{each['without']['attainment_of_possible']:.1%} → {each['beside']['on_time']:.1%}",
            f"{each['without']['ttft_ms']['p50']:.0f} → {each['beside']['ttft_ms']:.0f}",
            f"{each['without']['mean_tpot_ms']['p50']:.0f} → {each['beside']['tpot_ms']:.0f}",
            f"{each['beside']['batch_rate']:.2f}",
        ]
        for spec, kinds in store.finished(background_agreement.CELLS).items()
        for kind, each in kinds.items()
    ]
    return table("Chat | Run | On time | Median TTFT, ms | Median TPOT, ms | Batch requests a second", rows)

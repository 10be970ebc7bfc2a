"""Choosing a window from a trace file, in two passes so that memory follows the window and not the file."""

import heapq
import math
import re
from dataclasses import replace
from itertools import islice
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from fbserve.bench.traces.cells import tenant_name
from fbserve.bench.traces.reader import ARRIVALS, TURNS, TenantRow, TraceFile
from fbserve.bench.traces.trace import Request, Trace
from fbserve.bench.traces.turns import read_conversations, window_of
from fbserve.errors import UserError

_MAX_BINS = 1 << 15
MAX_LEAD = 2000  # requests


class _Window(NamedTuple):
    first_bin: float
    skip: int  # rows of that bin that belong to the window before
    prompt: float
    output: float
    span: float


def _histogram(file: TraceFile) -> tuple[dict[float, list[int]], float]:
    """Rows, prompt tokens and output tokens by time, in bins that widen as needed. Row order makes no difference."""
    bins: dict[float, list[int]] = {}
    width = 2.0**-20
    for time, prompt, output, _, _ in file.rows():
        sums = bins.get(index := time // width)
        if sums:
            sums[0] += 1
            sums[1] += prompt
            sums[2] += output
            continue
        bins[index] = [1, prompt, output]
        while len(bins) > _MAX_BINS:
            width *= 8
            finer, bins = bins, {}
            for index, sums in finer.items():
                if (merged := bins.setdefault(index // 8, sums)) is not sums:
                    merged[:] = map(sum, zip(merged, sums, strict=True))
    return bins, width


def _windows(bins: dict[float, list[int]], size: int) -> list[_Window]:
    windows: list[_Window] = []
    first, skip, filled, prompt, output = 0.0, 0, 0, 0.0, 0.0
    for index in sorted(bins):
        rows, prompts, outputs = bins[index]
        used = 0
        while used < rows:
            if not filled:
                first, skip = index, used
            taken = min(rows - used, size - filled)
            used, filled = used + taken, filled + taken
            prompt, output = prompt + prompts * taken / rows, output + outputs * taken / rows
            if filled == size:
                windows.append(_Window(first, skip, prompt, output, index - first + 1))
                filled, prompt, output = 0, 0.0, 0.0
    return windows


def _most_typical(windows: list[_Window], first: int) -> int:
    """The window whose mean lengths are nearest the file's, and whose rate is nearest the median."""
    prompt, output = (sum(column) / len(windows) for column in list(zip(*windows, strict=True))[2:4])
    span = median(window.span for window in windows)

    def oddness(index: int) -> float:
        w = windows[index]
        return abs(math.log(w.prompt / prompt)) + abs(math.log(w.output / output)) + abs(math.log(w.span / span)) / 2

    return min(range(first, len(windows)), key=oddness)


def _block_ids(value: Any) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"(-?\d{1,30})(?:\.0*)?", str(value)))) if value else ()


def _block_tokens(requests: list[Request]) -> int:
    """The formats don't state their block size, but it is the power of two that covers each prompt."""
    sizes = [request.prompt / len(request.blocks) for request in requests if request.blocks]
    return 1 << max(0, math.ceil(math.log2(median(sizes)))) if sizes else 0


def _skipped(count: int) -> tuple[str, ...]:
    return (f"Skipped {count:,} failed request(s).",) if count else ()


def read_window(path: Path, size: int, window: int | None = None, name: str | None = None) -> Trace:
    """`size` consecutive requests of a file: its `window`th run of that many, or the most typical."""
    file = TraceFile(path)
    if not file.has(ARRIVALS) and file.has(TURNS):
        conversations, skipped = read_conversations(file)
        trace = window_of(name or path.name, conversations, size, window)
        return replace(trace, skipped=skipped, notes=_skipped(skipped))
    bins, width = _histogram(file)
    total = sum(sums[0] for sums in bins.values())
    if not total:
        raise file.error(file.last_line, f"no served request ({file.skipped} failed). Add rows with both lengths.")
    windows = _windows(bins, min(size, total))
    if window is not None and window > len(windows):
        raise UserError(
            f"{path} holds {len(windows)} window(s) of {size} requests. Choose --window 1 to {len(windows)}."
        )
    # Where prompts share prefixes, the window before is replayed too, to warm the cache.
    shares = len(windows) > 1 and any(row[3] for row in islice(file, MAX_LEAD))
    index = _most_typical(windows, first=int(shares)) if window is None else window - 1
    chosen = windows[index]

    def order(row: TenantRow) -> tuple[float, int, int, str, str]:
        return row[0], row[1], row[2], str(row[3]), str(row[4])

    first, skip = (windows[index - 1], windows[index - 1].skip + size) if shares and index else (chosen, chosen.skip)
    rows = heapq.nsmallest(skip + size, (row for row in file.rows() if row[0] // width >= first.first_bin), key=order)
    lead, rows = rows[max(first.skip, skip - MAX_LEAD) : skip], rows[skip:]
    if rows[0][0] == rows[-1][0]:
        where = "every request has" if len(bins) == 1 else f"the {len(rows)} requests of this window all have"
        fix = "A trace needs at least two arrival times." if len(bins) == 1 else "Raise --requests."
        raise file.error(file.last_line, f"{where} one single timestamp, so there is no rate to scale. {fix}")
    replayed = [
        Request(round(time - rows[0][0], 6), prompt, output, _block_ids(blocks), tenant=tenant_name(tenant))
        for time, prompt, output, blocks, tenant in lead + rows
    ]
    requests = replayed[len(lead) :]
    notes = [f"The trace has only {total:,} requests, so all are used."] if total < size else []
    notes += _skipped(file.skipped)
    if not lead and any(request.blocks for request in requests):
        notes.append("No request comes before this window, so it starts with a cold cache.")
    return Trace(
        name or path.name,
        requests,
        _block_tokens(requests),
        skipped=file.skipped,
        window=index + 1,
        windows=len(windows),
        notes=tuple(notes),
        lead=tuple(replayed[: len(lead)]),
    )

"""Choosing a window from a trace file, so that memory follows the window and not the file."""

import heapq
import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from datetime import timedelta
from itertools import chain, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fbserve.errors import UserError
from fbserve.traces import sharing
from fbserve.traces.cells import label, session_name
from fbserve.traces.conversations import consistent
from fbserve.traces.matching import Named
from fbserve.traces.questions import listed
from fbserve.traces.reader import ReadAgain, TraceFile
from fbserve.traces.request import Request, asker
from fbserve.traces.rows import NO_TIME, Rows
from fbserve.traces.spool import Spool
from fbserve.traces.timeline import Histogram, most_typical, spread_ties, without_long_gaps
from fbserve.traces.trace import Trace
from fbserve.traces.turns import read_conversations, window_of

MAX_LEAD = 2000  # requests


class _Row(NamedTuple):
    time: float
    prompt: int
    output: int
    blocks: str
    tenant: str
    cached: int
    session: str
    slo_class: str
    stream: bool


def read_window(
    path: Path,
    size: int,
    window: int | None = None,
    name: str | None = None,
    columns: Named | None = None,
    seed: int = 0,
    tidy_times: bool = True,
) -> Trace:
    """`size` consecutive requests of a file: its `window`th run of that many, or the most typical."""
    file = TraceFile(path, columns)
    while True:
        with suppress(ReadAgain):
            return _window(file, size, window, name or path.name, seed, tidy_times)


def _window(file: TraceFile, size: int, window: int | None, name: str, seed: int, tidy_times: bool) -> Trace:
    batches = file.read()
    if not (first := next(batches, None)):
        what = "turn" if file.match.is_turns else "request"
        raise file.error(file.last_line, f"no served {what}, read as {file.describe()}. Add rows with both lengths.")
    batches = chain([first], batches)
    if file.match.is_turns:
        logged = read_conversations(file, batches)
        trace: Trace = window_of(name, list(map(consistent, logged)), size, window)
        turns = list(chain.from_iterable(logged))
        which = f"{len(turns):,} turns in {len(logged):,} conversations"
        lengths = [(turn.prompt, turn.output, min(max(turn.cached, turn.system), turn.prompt)) for turn in turns]
    else:
        choice = _choose(file, batches if file.clock else _arriving_at_random(batches, seed), size, window)
        trace = _open_loop(file, choice, size, seed, tidy_times)
        rate = f" at {trace.logged_rate:.3g} a second" if trace.logged_rate else ""
        which = f"{len(trace.requests):,} requests{rate}"
        lengths = [(each.prompt, each.output, each.reused) for each in trace.replayed[-len(trace.requests) :]]
    prompt, output, cached = np.mean(lengths, axis=0)
    averages = f"{which}: mean prompt {prompt:,.0f}, mean output {output:,.0f}, {cached / prompt:.1%} cached."
    reading = f"Read {name} as {file.describe()}. {averages}"
    return replace(trace, name=name, skipped=file.skipped, skipped_why=file.skipped_why, reading=reading)


def _arriving_at_random(batches: Iterable[Rows], seed: int) -> Iterator[Rows]:
    draw, now = np.random.default_rng(seed), 0.0
    for rows in batches:
        times = now + np.cumsum(draw.exponential(size=len(rows["prompt"])) + 1e-5)
        now = times[-1]
        yield rows | {"time": times}


def _each_row(batches: Iterable[Rows], is_streamed: Callable[[Any], bool]) -> Iterator[_Row]:
    def texts(rows: Rows, role: str, read: Any) -> Iterable[str]:
        return map(read, rows[role]) if role in rows else repeat("")

    for rows in batches:
        numbers = (rows[role].tolist() for role in ("time", "prompt", "output"))
        blocks, tenants = texts(rows, "blocks", lambda ids: str(ids or "")), texts(rows, "tenant", label)
        streams = map(is_streamed, rows["stream"]) if "stream" in rows else repeat(is_streamed(None))
        cached = rows["cached"].tolist() if "cached" in rows else repeat(0)
        yield from map(
            _Row,
            *numbers,
            blocks,
            tenants,
            cached,
            texts(rows, "session", session_name),
            texts(rows, "class", label),
            streams,
        )


class _Choice(NamedTuple):
    rows: list[_Row]
    lead: int  # so many of them come before the window
    window: int
    windows: int
    total: int


def _choose(file: TraceFile, batches: Iterable[Rows], size: int, window: int | None) -> _Choice:
    with closing(Spool()) as spool:
        histogram = Histogram(spool.keeping(batches))
        file.skips[NO_TIME] += histogram.drop_strays()
        windows = histogram.windows(min(size, histogram.rows))
        if window is not None and window > len(windows):
            fix = f"Choose --window 1 to {len(windows)}."
            raise UserError(f"{file.path} holds {len(windows)} window(s) of {size} requests. {fix}")
        # Where prompts share prefixes, the window before is replayed too, to warm the cache.
        shares = len(windows) > 1 and any(map(_shares, spool.between()))
        index = most_typical(windows, first=int(shares)) if window is None else window - 1
        before = size * (shares and index > 0)
        first = windows[index - bool(before)]
        near = _each_row(spool.between(first.start, windows[index].end), file.match.is_streamed)
        rows = heapq.nsmallest(first.skip + before + size, near)
    lead = min(before, MAX_LEAD)
    rows = rows[first.skip + before - lead :]
    if rows[lead].time == rows[-1].time:
        single = histogram.is_one_instant
        where = "every request has" if single else f"the {len(rows) - lead} requests of this window all have"
        fix = "Give --columns time= for arrivals at random." if single else "Raise --requests."
        raise file.error(file.last_line, f"{where} one single timestamp, so there is no rate to scale. {fix}")
    return _Choice(rows, lead, index + 1, len(windows), histogram.rows)


def _open_loop(file: TraceFile, choice: _Choice, size: int, seed: int, tidy_times: bool) -> Trace:
    rows, lead, in_seconds = choice.rows, choice.lead, bool(file.clock and file.clock.knows_unit)
    notes = [f"The trace has only {choice.total:,} requests, so all are used."] if choice.total < size else []
    if not file.clock:
        notes.append(f"None of the fields is read as a time, so arrivals are Poisson. They are: {listed(file.fields)}.")
    times, gaps = [row.time for row in rows], list[float]()
    if tidy_times:
        if (spread := spread_ties(times, in_seconds, seed)) != times:
            times = spread
            notes.append("The times are rounded, so requests with the same one are spread at random until the next.")
        times, gaps = without_long_gaps(times, in_seconds)
    if gaps:
        longest = f", of up to {timedelta(seconds=round(min(max(gaps), 1e12)))}" * in_seconds
        notes.append(f"Closed {len(gaps):,} long gap(s) with no requests{longest}.")
    if refused := sum(not row.output for row in rows[lead:]):
        notes.append(
            f"{refused:,} refused or abandoned request(s) are replayed, with usual lengths where none is known."
        )
    rows = _with_lengths(file, rows, seed)
    requests = [
        Request(round(time - times[lead], 6), row.prompt, row.output, scored=i >= lead, **asker(row))
        for i, (time, row) in enumerate(zip(times, rows, strict=True))
    ]
    if requests[-1].time == 0:
        raise file.error(file.last_line, "the requests all come within a microsecond. Check the unit of their times.")
    if any(row.blocks for row in rows):
        requests = [r._replace(blocks=sharing.block_ids(row.blocks)) for r, row in zip(requests, rows, strict=True)]
    block_tokens = sharing.block_tokens(requests[lead:])
    if block_tokens and not lead:
        notes.append("No request comes before this window, so it starts with a cold cache.")
    if not block_tokens and any(row.cached for row in rows):
        counted = [r._replace(reused=min(row.cached, row.prompt - 1)) for r, row in zip(requests, rows, strict=True)]
        requests = sharing.with_cached(counted, [row.session for row in rows])
    # Finer units than the second are logged as whole numbers.
    tells_rate = in_seconds or bool(file.clock and any(row.time % 1 for row in rows))
    scored = [request for request in requests if request.scored]
    return Trace(
        file.path.name,
        scored,
        block_tokens,
        window=choice.window,
        windows=choice.windows,
        notes=tuple(notes),
        lead=tuple(request for request in requests if not request.scored),
        logged_rate=(len(scored) - 1) / scored[-1].time if tells_rate else None,
    )


def _shares(rows: Rows) -> bool:
    return any(any(rows[role]) for role in ("blocks", "cached") if role in rows)


def _with_lengths(file: TraceFile, rows: list[_Row], seed: int) -> list[_Row]:
    """A refused request takes the lengths that it lacks from a served one: of its conversation, or of its tenant."""
    served = [row for row in rows if row.output]
    if not served:
        raise file.error(file.last_line, "every request of this window was refused. Raise --requests.")
    like, draw = defaultdict(list), random.Random(seed)
    for row in served if len(served) < len(rows) else ():
        like["session", row.session].append(row)
        like["tenant", row.tenant].append(row)

    def filled(row: _Row) -> _Row:
        other = draw.choice((row.session and like["session", row.session]) or like["tenant", row.tenant] or served)
        return row._replace(prompt=row.prompt or other.prompt, output=other.output)

    return [row if row.output else filled(row) for row in rows]

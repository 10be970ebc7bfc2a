"""One line for each request, with no text and no key. docs/operations.md lists the fields."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from math import isnan, nan

import msgspec

from fbserve.policy.job import Miss
from fbserve.policy.settings import Targets
from fbserve.runtime.wire import Verdict
from fbserve.server.lineage import Kin, Lineage
from fbserve.server.log_file import LogFile
from fbserve.server.ticket import Ticket

_CAUSES_KEPT = 4096
_REFUSALS = {"rejected-saturated": "on_arrival", "rejected-ttl-expired": "max_wait"}


@dataclass(slots=True, eq=False)
class Entry:
    """One prompt of a request. Times are on the monotonic clock."""

    ticket: Ticket
    arrived: float
    prompt: int | None = None
    kin: Kin | None = None
    copies: int = 1
    targets: Targets | None = None  # once it has been admitted
    rank: int | None = None
    serial: int = 0
    cached: int | None = None
    tokens: int = 0
    first: float = nan
    last: float = nan
    worst: float = 0.0
    finish: str | None = None  # vLLM's reason
    written: bool = field(default=False, init=False)

    def got(self, tokens: int, now: float) -> None:
        """Tokens that come together are all as late as the first of them."""
        if not self.tokens:
            self.first = now
        elif (pace := (now - self.first) / -(-self.tokens // self.copies)) > self.worst:
            self.worst = pace
        self.tokens, self.last = self.tokens + tokens, now

    def got_whole(self, tokens: int, now: float, streaming: float) -> None:
        """An answer that is not streamed, whose tokens took `streaming` seconds from the first to the last."""
        self.tokens, self.first, self.last = tokens, now - streaming, now
        self.worst = self.mean

    @property
    def mean(self) -> float:
        return (self.last - self.first) / max(self.tokens / self.copies - 1, 1)


def _ms(seconds: float) -> float | None:
    return None if isnan(seconds) else round(seconds * 1e3, 1)


class RequestLog:
    def __init__(self, file: LogFile, lineage: Lineage) -> None:
        self.file, self._lineage = file, lineage
        self._causes: dict[int, str] = {}  # of late requests, by serial, as their engines tell
        self._open: dict[Ticket, list[Entry]] = {}

    def hear(self, verdicts: Iterable[Verdict]) -> None:
        self._causes |= {verdict.serial: verdict.cause for verdict in verdicts if verdict.cause}
        while len(self._causes) > _CAUSES_KEPT:
            del self._causes[next(iter(self._causes))]

    def expect(self, ticket: Ticket) -> None:
        """Call `answered` afterwards."""
        self._open[ticket] = []

    def begin(self, ticket: Ticket) -> Entry:
        """For the ticket's latest prompt. One that follows an answer, as in a tool loop, arrives now."""
        prompt, now, earlier = ticket.prompts[-1], time.monotonic(), self._open.get(ticket, [])
        arrived = now if ticket.released and len(ticket.prompts) > 1 else ticket.arrived
        earlier.append(Entry(ticket, arrived, prompt.tokens, self._lineage.trace(prompt, arrived), prompt.copies))
        return earlier[-1]

    def answered(self, ticket: Ticket, status: int | None) -> None:
        """Writes what never reached an engine. `status` is None if the client left first."""
        entries = self._open.pop(ticket, [])
        if status is None or status >= 400:
            for entry in entries or [Entry(ticket, ticket.arrived)] * (status is not None):
                if entry.targets is None:
                    self.end(entry, status)

    def end(self, entry: Entry, status: int | None = None) -> None:
        """`status` is that of the error which ended it, if one did."""
        if entry.written:
            return
        entry.written, ticket, kin, now = True, entry.ticket, entry.kin, time.monotonic()
        outcome, cause = self._outcome(entry, ticket.error.status if ticket.error else status)
        if kin and entry.tokens:
            self._lineage.answered(kin.conversation, now)
        arrived = datetime.fromtimestamp(time.time() - (now - entry.arrived), UTC)
        paced = entry.tokens > entry.copies
        line = {
            "time": arrived.isoformat(timespec="microseconds").replace("+00:00", "Z"),
            "prompt_tokens": entry.prompt,
            "output_tokens": entry.tokens,
            "cached_tokens": entry.cached,
            "shared_tokens": kin and kin.shared,
            "conversation": kin and f"{kin.conversation:012x}",
            "pause_s": None if not kin or isnan(kin.pause) else round(max(kin.pause, 0.0), 3),
            "class": ticket.label,
            "tenant": ticket.tenant,
            "rank": entry.rank,
            "ttft_ms": _ms(entry.first - entry.arrived),
            "tpot_ms": _ms(entry.worst) if paced else None,
            "mean_tpot_ms": _ms(entry.mean) if paced else None,
            "total_ms": _ms(now - entry.arrived),
            "outcome": outcome,
            "cause": cause,
        }
        self.file.append(msgspec.json.encode(line) + b"\n")

    def _outcome(self, entry: Entry, status: int | None) -> tuple[str, str | None]:
        error = entry.ticket.error
        if entry.finish in ("abort", "error"):
            return "failed", f"engine_{entry.finish}"
        if entry.finish and entry.targets:
            first_late = not entry.first - entry.arrived <= entry.targets.ttft
            if not (first_late or entry.worst > entry.targets.tpot):
                return "on_time", None
            if not entry.serial:  # the stock scheduler gives no cause
                return "late", "ttft" if first_late else "tpot"
            return "late", self._causes.get(entry.serial, Miss.OUTSIDE.value)
        if error and error.reason:
            return "refused", _REFUSALS[error.reason]
        if status in (429, 503) and not entry.tokens:
            return "refused", "unavailable" if error else "queue_cap"
        return ("failed", f"http_{status}") if status else ("cancelled", "client_left")

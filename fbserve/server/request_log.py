"""One line for each request, with no text and no key. docs/monitoring.md lists the fields."""

import time
from datetime import UTC, datetime
from math import isnan

import msgspec

from fbserve.server.conversation_tracker import ConversationTracker
from fbserve.server.entry import Entry
from fbserve.server.log_file import LogFile
from fbserve.server.ticket import Ticket


def _ms(seconds: float) -> float | None:
    return None if isnan(seconds) else round(seconds * 1e3, 1)


class RequestLog:
    def __init__(self, file: LogFile, conversations: ConversationTracker) -> None:
        self.file, self.conversations = file, conversations

    def write(self, ticket: Ticket, entry: Entry, outcome: str, cause: str | None) -> None:
        arrived, continuation = (
            datetime.fromtimestamp(time.time() - (time.monotonic() - entry.arrived), UTC),
            entry.continuation,
        )
        line = {
            "time": arrived.isoformat(timespec="microseconds").replace("+00:00", "Z"),
            "prompt_tokens": entry.prompt,
            "output_tokens": entry.tokens,
            "cached_tokens": entry.cached,
            "shared_tokens": continuation and continuation.shared,
            "sequences": entry.sequences,
            "conversation": continuation and f"{continuation.conversation:012x}",
            "pause_s": None
            if not continuation or isnan(continuation.pause)
            else round(max(continuation.pause, 0.0), 3),
            "class": ticket.slo_class,
            "stream": entry.streamed if entry.prompt is not None else None,
            "tenant": ticket.tenant,
            "rank": entry.rank,
            "ttft_ms": _ms(entry.first - entry.arrived),
            "tpot_ms": _ms(entry.tpot),
            "mean_tpot_ms": _ms(entry.mean_tpot),
            "longest_pause_ms": _ms(entry.longest_pause),
            "total_ms": _ms(entry.ended - entry.arrived),
            "outcome": outcome,
            "cause": cause,
        }
        self.file.append(msgspec.json.encode(line) + b"\n")

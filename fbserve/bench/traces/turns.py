"""Reading conversations: from a file with a row for each turn, and from those of kv-cache-tester."""

import json
import re
import unicodedata
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, takewhile
from operator import eq
from pathlib import Path

from fbserve.bench.traces.cells import seconds, tenant_name, token_count
from fbserve.bench.traces.conversations import Conversation, Conversations, Turn, consistent
from fbserve.bench.traces.reader import TURNS, TraceFile, has_failed
from fbserve.errors import UserError

MAX_TURNS = 1_000_000
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|average|mean):?", re.IGNORECASE)  # a spreadsheet's last row


def window_of(name: str, conversations: Sequence[Conversation], size: int, window: int | None) -> Conversations:
    """All of them, from the one that holds the `window`th run of `size` turns."""
    ends = list(accumulate(map(len, conversations)))
    window, windows = window or 1, max(ends[-1] // size, 1)
    if window > windows:
        raise UserError(f"{name} holds {windows} window(s) of {size} turns. Choose --window 1 to {windows}.")
    first = bisect_right(ends, (window - 1) * size)
    trace = Conversations(name, [], window=window, windows=windows)
    return trace.holding([*conversations[first:], *conversations[:first]], size)


def read_conversations(file: TraceFile) -> tuple[list[Conversation], int]:
    """The conversations in the order of their first rows, and how many rows had failed."""
    sessions: dict[str, list[Turn]] = {}
    line = skipped = 0
    try:
        for count, (line, pause, prompt, output, session, *extras) in enumerate(file.cells(TURNS)):  # noqa: B007
            if count == MAX_TURNS:
                raise ValueError(f"the file has over {MAX_TURNS:,} turns. Keep only some of its conversations.")
            cached, system, status, tenant = extras
            lengths = token_count(prompt), token_count(output), token_count(cached), token_count(system)
            turn = Turn(seconds(pause), *lengths, tenant_name(tenant))
            if not (turn.prompt and turn.output) or has_failed(status):
                skipped += 1
            elif session is None or not (key := unicodedata.normalize("NFKC", str(session)).strip()):
                raise ValueError("the turn has no session. Give each row the name of its conversation.")
            elif not _SUMMARY.fullmatch(key):
                sessions.setdefault(key, []).append(turn)
    except ValueError as error:
        raise file.error(line, str(error)) from None
    if not sessions:
        raise file.error(line or 1, f"no served turn ({skipped} failed). Add rows with both lengths.")
    return [consistent(turns) for turns in sessions.values()], skipped


def read_agent_session(path: Path) -> Conversation:
    """The main turns of one file of kv-cache-tester. Raises ValueError on any other."""
    try:
        session = json.loads(path.read_bytes())
        system = session.get("tool_tokens", 0) + session.get("system_tokens", 0)
        turns, before = [], {"t": 0.0, "hash_ids": []}
        for request in session["requests"]:
            if request.get("type") == "subagent" or not (request["in"] and request["out"]):
                continue
            pause = request.get("think_time")
            pause = request["t"] - before["t"] - (before.get("api_time") or 0) if pause is None else pause
            shared = sum(takewhile(bool, map(eq, request["hash_ids"], before["hash_ids"])))  # type: ignore[call-overload]
            lengths = map(token_count, (request["in"], request["out"], shared * session["block_size"], system))
            turns.append(Turn._make((max(float(pause), 0.0), *lengths, "")))
            before = request
    except (KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path.name} is no conversation") from error
    return consistent(turns) if turns else ()

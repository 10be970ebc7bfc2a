"""Reading conversations: from a file with a row for each turn, and from those of kv-cache-tester."""

import json
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate, repeat, takewhile
from operator import eq, itemgetter
from pathlib import Path

from fbserve.errors import UserError
from fbserve.traces.cells import label, session_name, token_count
from fbserve.traces.conversations import Conversation, Conversations, Turn, consistent
from fbserve.traces.names import has_any
from fbserve.traces.reader import TraceFile
from fbserve.traces.rows import Rows

MAX_TURNS = 1_000_000


def window_of(name: str, conversations: Sequence[Conversation], size: int, window: int | None) -> Conversations:
    """All of them, from the one that holds the `window`th run of `size` turns."""
    ends = list(accumulate(map(len, conversations)))
    window, windows = window or 1, max(ends[-1] // size, 1)
    if window > windows:
        raise UserError(f"{name} holds {windows} window(s) of {size} turns. Choose --window 1 to {windows}.")
    first = bisect_right(ends, (window - 1) * size)
    trace = Conversations(name, [], window=window, windows=windows)
    return trace.holding([*conversations[first:], *conversations[:first]], size)


def read_conversations(file: TraceFile, batches: Iterable[Rows]) -> list[list[Turn]]:
    """As the file has them, in the order of their first rows."""
    numbered: dict[str, list[tuple[int, Turn]]] = {}
    count = 0
    for rows in batches:
        lines = rows["line"].tolist()
        if (count := count + len(lines)) > MAX_TURNS:
            problem = f"the file has over {MAX_TURNS:,} turns. Keep only some of its conversations."
            raise file.error(lines[MAX_TURNS - count], problem)
        roles = ("pause", "prompt", "output", "cached", "system")
        numbers = (rows[role].tolist() if role in rows else repeat(0) for role in roles)
        tenants, classes, streams = (rows.get(role, repeat(None)) for role in ("tenant", "class", "stream"))
        turns = map(Turn, *numbers, map(label, tenants), map(label, classes), map(file.match.is_streamed, streams))
        keys = map(session_name, rows.get("session", repeat(None)))
        for line, key, number, turn in zip(lines, keys, rows["turn"].tolist(), turns, strict=False):
            if not key:
                raise file.error(line, "the turn has no session. Give each row the name of its conversation.")
            numbered.setdefault(key, []).append((number, turn))
    sessions = [[turn for _, turn in sorted(turns, key=itemgetter(0))] for turns in numbered.values()]
    if has_any(file.match.fields["pause"][0], "after"):
        sessions = list(map(_with_pauses_before, sessions))
    if not file.match.fields["system"] and file.match.layout.refusals:
        # In our own log, what a first turn shares with earlier prompts is a system prompt.
        sessions = [[turns[0]._replace(system=turns[0].cached), *turns[1:]] for turns in sessions]
    return sessions


def _with_pauses_before(turns: Sequence[Turn]) -> list[Turn]:
    pauses = [0.0, *(turn.pause for turn in turns)]
    return [turn._replace(pause=pause) for turn, pause in zip(turns, pauses, strict=False)]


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
            turns.append(Turn._make((max(float(pause), 0.0), *lengths, "", "", True)))
            before = request
    except (KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path.name} is no conversation") from error
    return consistent(turns) if turns else ()

"""What a silent stream is sent. Some clients' idle timers count only events, so it is one where the API allows."""

import json
import re
import time

from fbserve.server.errors import Message
from fbserve.server.ticket import Ticket

_EMPTY_LINES = b"\n\n"  # After an SSE comment, `vllm bench serve` would read no more of the stream.
_PING = b'event: ping\ndata: {"type": "ping"}\n\n'
_IN_PROGRESS = b"event: response.in_progress\n"
_NUMBER = re.compile(rb'(?<="sequence_number":)\d+')  # Text can't be taken for it, since JSON escapes its quotes.
_EMPTY_CHOICES: dict[str, tuple[str, dict[str, object]]] = {
    "/v1/chat/completions": ("chat.completion.chunk", {"delta": {"content": ""}}),
    "/v1/completions": ("text_completion", {"text": ""}),
}


class KeepAlive:
    def __init__(self, ticket: Ticket) -> None:
        self._ticket = ticket
        self._is_of_responses = ticket.path.startswith("/v1/responses")
        # A client resumes a background response by the number of its last event, so there they stay as they are.
        self._renumbers = ticket.generates and not ticket.background
        self._in_progress = self._last = b""
        self.added = 0  # Numbered events.

    def follow(self, message: Message) -> Message:
        """Every part of the stream passes here."""
        if self._is_of_responses and (event := message.get("body")):
            self._in_progress = event if event.startswith(_IN_PROGRESS) else self._in_progress
            self._last = event
            if self.added:
                message["body"] = _NUMBER.sub(lambda found: b"%d" % (int(found[0]) + self.added), event)
        return message

    def next(self) -> bytes:
        ticket = self._ticket
        if ticket.path == "/v1/messages":
            return _PING
        if self._in_progress and (numbers := _NUMBER.findall(self._last)):
            self.added += self._renumbers
            return _NUMBER.sub(b"%d" % (int(numbers[-1]) + self.added), self._in_progress)
        # Load tools ask for usage, and would take any chunk for a token, and so report too short a wait.
        if ticket.path in _EMPTY_CHOICES and ticket.running and not ticket.asks_for_usage:
            return self._empty_chunk(*_EMPTY_CHOICES[ticket.path])
        return _EMPTY_LINES

    def _empty_chunk(self, kind: str, nothing: dict[str, object]) -> bytes:
        ticket = self._ticket
        name = next(iter(ticket.running))
        name = name.rpartition("-")[0] if kind == "text_completion" else name  # The route numbers its prompts.
        choice = {"index": 0, **nothing, "logprobs": None, "finish_reason": None}
        chunk = {
            "id": name,
            "object": kind,
            "created": int(time.time()),
            "model": ticket.model or "",
            "choices": [choice],
        }
        return b"data: %s\n\n" % json.dumps(chunk, separators=(",", ":")).encode()

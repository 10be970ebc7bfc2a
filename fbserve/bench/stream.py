"""Reading a completion stream: when each token came, and how the stream ended."""

import json
from typing import Any

from fbserve.scoring.outcome import Ending

REFUSALS = (429, 503)  # stock vLLM refuses with 503


class StreamReader:
    def __init__(self) -> None:
        self.times: list[float] = []
        self.chunks: list[float] = []  # when each that had a choice came
        self.prompt_tokens: int | None = None
        self._rest = b""
        self._finish: str | None = None
        self._error: Any = None
        self._counts_itself = True

    def feed(self, data: bytes, now: float) -> None:
        """Raises ValueError on what is not a completion stream."""
        *lines, self._rest = (self._rest + data).split(b"\n")
        for line in lines:
            if line.startswith(b"data:") and line[5:].strip() != b"[DONE]":
                self.take(line[5:], now)

    def take(self, document: bytes, now: float) -> None:
        """One chunk, or a whole answer that was not streamed."""
        try:
            self._take(json.loads(document), now)
        except (AttributeError, TypeError, KeyError) as error:
            raise ValueError("not a completion chunk") from error

    def _take(self, chunk: dict[str, Any], now: float) -> None:
        if "error" in chunk:
            self._error = chunk["error"].get("code", 500) if isinstance(chunk["error"], dict) else 500
            return
        usage, choice = chunk.get("usage") or {}, (chunk.get("choices") or [None])[0]
        total = usage.get("completion_tokens")
        self.prompt_tokens = usage.get("prompt_tokens", self.prompt_tokens)
        if choice:
            self.chunks.append(now)
            self._finish = choice.get("finish_reason") or self._finish
            if total is not None:
                count = total - len(self.times)
            else:
                listed = choice.get("token_ids") or (choice.get("logprobs") or {}).get("tokens")
                count = len(listed) if listed else int(bool(choice.get("text")))
                self._counts_itself &= bool(listed)
            if self._counts_itself or total is None:
                self.times += [now] * count
                return
            self.times += [now] * bool(choice.get("text"))
        if total and self.times and total != len(self.times):
            # The server gave only a final count, so spread it evenly over the chunks.
            self.times = [self.times[i * len(self.times) // total] for i in range(total)]

    @property
    def ending(self) -> Ending:
        if self._error is not None and not self.times:
            return Ending.REFUSED if self._error in REFUSALS else Ending.ERROR
        whole = self._error is None and self._finish not in (None, "abort", "error") and self.times
        return Ending.SERVED if whole else Ending.CUT_SHORT

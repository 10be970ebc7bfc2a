"""When an API server sends several of a stream's tokens in one chunk. Most of a token's CPU is for its chunk."""

from math import inf

from fbserve.policy.targets import token_deadline

SHORT_OF_CPU = 0.7  # Of a core. Above this, first tokens begin to queue behind the chunks of other streams.
AMPLE_CPU = 0.6  # Bundling ends when the tokens, sent one by one, would need less than this.
AT_THE_LIMIT = 0.9
LONGEST_HOLD = 0.2  # Longer saves little more, and a reader would see the text stutter.
_STALL = 0.04  # A burst of new prompts adds this to a turn. With less, held streams are late more often than others.
_LEAST_CHUNKS = 200  # With fewer chunks a second, the CPU is mostly for other things.


def hold_until(
    first_token: float,
    tpot: float,
    index: int,
    now: float,
    turn: float,
    pause_left: float,
    longest: float = LONGEST_HOLD,
) -> float:
    """Until when token `index` may wait for company. For one that is late, that is in the past.

    A `turn` is what it takes to send a chunk to every stream. Streams run out of slack together, so a token may have
    to wait out one turn and be the last of the next. Half of the remaining slack is kept for other delays. The
    client sees a hold as silence, so it also ends well within what is left of the stream's pause.
    """
    slack = token_deadline(first_token, tpot, index) - now if index else 0.0
    return now + min(longest, slack, max(min(slack / 2, pause_left) - turn - _STALL, 0.0))


class Shortage:
    """Whether the tokens, sent one by one, would leave an API server short of CPU."""

    def __init__(self) -> None:
        self.acute = False
        self.chunk = 0.0  # the CPU that one takes, with all other work
        self._cheapest = inf

    def follow(self, busy: float, chunks: float, saved: float) -> None:
        """The share of time that the server was busy, and the chunks a second that it sent and that it saved."""
        # At the limit, vLLM merges chunks by itself, which would make them look cheap.
        if chunks >= _LEAST_CHUNKS and busy < AT_THE_LIMIT:
            self._cheapest = min(self._cheapest, busy / chunks)
        self.chunk = min(self._cheapest, busy / max(chunks, _LEAST_CHUNKS))
        unbundled = busy + saved * min(self._cheapest, busy / max(chunks, 1))
        self.acute = unbundled > (AMPLE_CPU if self.acute else SHORT_OF_CPU)

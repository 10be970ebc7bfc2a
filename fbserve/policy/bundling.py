"""When an API server sends several of a stream's tokens in one chunk. Most of a token's CPU is for its chunk."""

from math import inf

from fbserve.policy.job import token_ddl

SHORT_OF_CPU = 0.7  # of a core. Above this, first tokens begin to queue behind the chunks of other streams
AMPLE_CPU = 0.6  # what the tokens would need one by one, for bundling to end
AT_THE_LIMIT = 0.9
LONGEST_HOLD = 0.2  # longer saves little more, and a reader would see the text stutter
_LEAST_CHUNKS = 200  # a second. With fewer, the CPU is mostly for other things


def hold_until(first_token: float, tpot: float, index: int, now: float, longest: float = LONGEST_HOLD) -> float:
    """Until when token `index` may wait for company. Half of its slack is kept for a busy server's own delays."""
    return now + min(longest, (token_ddl(first_token, tpot, index) - now) / 2) if index else now


class Shortage:
    """Whether the tokens, sent one by one, would leave an API server short of CPU."""

    def __init__(self) -> None:
        self.acute = False
        self._chunk = inf  # the least CPU that one has been seen to take, with all other work

    def follow(self, busy: float, chunks: float, saved: float) -> None:
        """The share of time that the server was busy, and the chunks a second that it sent and that it saved."""
        # At the limit, vLLM merges chunks by itself, which would make them look cheap.
        if chunks >= _LEAST_CHUNKS and busy < AT_THE_LIMIT:
            self._chunk = min(self._chunk, busy / chunks)
        unbundled = busy + saved * min(self._chunk, busy / max(chunks, 1))
        self.acute = unbundled > (AMPLE_CPU if self.acute else SHORT_OF_CPU)

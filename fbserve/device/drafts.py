"""Speculative decoding: how many drafts a step checks, and how many of them are accepted."""

from typing import NamedTuple

MOST_DRAFTS = 32
FROM_THE_TEXT = ("ngram", "ngram_gpu", "suffix")  # These of vLLM's methods draft with no model.


def needs_a_drafter(method: str) -> bool:
    return method not in FROM_THE_TEXT


class Drafts(NamedTuple):
    rates: tuple[float, ...]  # For each draft, the chance that it and all before it are accepted.
    drafter: bool = True  # They come from a layer on the GPU, as with MTP or EAGLE, and not from n-grams.

    @classmethod
    def giving(cls, count: int, tokens: float, drafter: bool = True) -> "Drafts":
        """So many `tokens` a step on average, if each draft has the same chance once those before it are accepted."""
        from scipy.optimize import brentq

        def rates(chance: float) -> tuple[float, ...]:
            return tuple(chance**place for place in range(1, count + 1))

        return cls(rates(brentq(lambda chance: 1 + sum(rates(chance)) - tokens, 0.0, 1.0)), drafter)

    @classmethod
    def synthetic(cls, count: int, tokens: float, drafter: bool) -> "Drafts":
        """What vLLM makes of a `synthetic_acceptance_length`: every step gives as nearly that many as it can."""
        return cls(tuple(min(max(tokens - place, 0.0), 1.0) for place in range(1, count + 1)), drafter)

    @property
    def acceptance(self) -> float:
        """The tokens that a decode gives on average."""
        return 1 + sum(self.rates)

    def tokens(self, draw: float) -> int:
        """What one decode gives, for a `draw` that is uniform from 0 to 1."""
        return 1 + sum([draw < rate for rate in self.rates])

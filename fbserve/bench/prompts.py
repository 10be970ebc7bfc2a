"""Prompts of an exact length, which share a prefix only where the trace says so."""

import secrets

import numpy as np
from numpy.typing import NDArray

from fbserve.traces.request import Request

_FIRST_TOKEN, _TOKENS = 1000, 9000  # ordinary tokens in every common vocabulary
# For servers that take only text. After a space, each is one token in common vocabularies.
_WORDS = [
    "the",
    "of",
    "and",
    "to",
    "in",
    "is",
    "for",
    "on",
    "it",
    "as",
    "with",
    "was",
    "be",
    "by",
    "at",
    "not",
    "this",
    "are",
    "or",
    "from",
    "have",
    "an",
    "they",
    "which",
    "one",
    "you",
    "had",
]


def _mix(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The SplitMix64 finaliser, which makes a block's tokens a function of its id alone."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        values = (values ^ (values >> np.uint64(shift))) * np.uint64(factor)
    return values ^ (values >> np.uint64(31))


class Prompts:
    """One run's prompts. No two runs share any, or the later would find the earlier in the server's cache."""

    def __init__(self, as_text: bool = False) -> None:
        self._as_text = as_text
        self._salt = np.uint64(secrets.randbits(63))
        self._random = np.random.default_rng()

    def make(self, request: Request) -> list[int] | str:
        values = self._random.integers(1 << 63, size=request.prompt, dtype=np.uint64)
        if request.blocks:
            ids = np.array([block % (1 << 63) for block in request.blocks], dtype=np.uint64)
            sizes = np.diff(np.minimum(request.ends, request.prompt).astype(int), prepend=0)
            shared = np.repeat(_mix(ids + self._salt), sizes)
            values[: len(shared)] = _mix(np.add(shared, np.arange(len(shared), dtype=np.uint64)))
        if self._as_text:
            return "".join(" " + _WORDS[i] for i in (values % np.uint64(len(_WORDS))).tolist())
        tokens: list[int] = (values % np.uint64(_TOKENS) + np.uint64(_FIRST_TOKEN)).tolist()
        return tokens

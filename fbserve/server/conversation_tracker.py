"""What a prompt has in common with earlier ones, whatever the engines' caches still hold."""

import mmap
import secrets
from math import nan
from typing import NamedTuple

import numpy as np

from fbserve.policy.router.coordinator import Prompt
from fbserve.policy.router.prefix_index import BLOCK

_SLOTS = 1 << 20  # blocks, of 32 bytes each. A newer one takes the slot of any older
_OPEN = 1 << 16  # conversations
_REMEMBERED = 3600.0  # seconds
_REWRITTEN = 2 * BLOCK  # of a prompt's end, which the next turn may not repeat: a part block, and a template's marks
_BLOCK = np.dtype([("hash", "i8"), ("used", "f8"), ("conversation", "i8"), ("prompt", "i8")])
_ANSWER = np.dtype([("conversation", "i8"), ("ended", "f8")])


class Continuation(NamedTuple):
    conversation: int  # drawn at random, so it tells nothing of the text
    shared: int  # leading tokens
    pause: float  # since the answer before it in its conversation; NaN if there is none


class ConversationTracker:
    """Make it before forking. API servers share it without a lock: a race costs one line its conversation."""

    def __init__(self) -> None:
        self._blocks = np.frombuffer(mmap.mmap(-1, _SLOTS * _BLOCK.itemsize), _BLOCK)
        self._answers = np.frombuffer(mmap.mmap(-1, _OPEN * _ANSWER.itemsize), _ANSWER)

    def trace(self, prompt: Prompt, now: float) -> Continuation:
        """A turn holds nearly all of the prompt before it, and adds to it. A retry is as long."""
        blocks, hashes = self._blocks, np.array(prompt.blocks, np.int64)
        slots = hashes % len(blocks)
        found = blocks[slots]
        known = (found["hash"] == hashes) & (found["used"] > now - _REMEMBERED)
        depth = int(np.flatnonzero(known)[-1]) + 1 if known.any() else 0  # each hash covers all before it
        conversation, pause = secrets.randbits(48), nan
        if depth:
            _, _, earlier, length = found[depth - 1].item()
            grows = depth < len(hashes) and prompt.tokens > length
            if 0 <= length - depth * BLOCK < _REWRITTEN and (grows or prompt.tokens == length):
                conversation, (whose, ended) = earlier, self._answers[earlier % _OPEN].item()
                pause = now - ended if whose == earlier else nan
                found["prompt"][depth - 1] *= not grows  # it has its successor now
        found["hash"], found["used"] = hashes, now
        found["conversation"][~known], found["prompt"][~known] = conversation, 0
        found["prompt"][depth:] = prompt.tokens
        blocks[slots] = found
        return Continuation(conversation, min(depth * BLOCK, prompt.tokens - 1), pause)

    def answered(self, conversation: int, now: float) -> None:
        self._answers[conversation % _OPEN] = conversation, now

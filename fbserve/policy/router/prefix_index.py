"""The coordinator's guess at which rank holds which prompt prefixes."""

from collections import OrderedDict
from collections.abc import Hashable, Sequence

from fbserve.policy import tuning

BLOCK = 64


def block_hashes(tokens: Sequence[int], salt: Hashable = None) -> list[int]:
    """One hash for each whole block, covering everything up to its end."""
    whole, last = tuple(tokens), hash(salt)
    return [last := hash((last, whole[end - BLOCK : end])) for end in range(BLOCK, len(whole) + 1, BLOCK)]


class PrefixIndex:
    """Recently sent blocks, least recently used out first, as in the engines' own caches."""

    def __init__(self, ranks: int, kv_tokens: int) -> None:
        self._capacity = int(tuning.PREFIXES_REMEMBERED * kv_tokens / BLOCK)
        self._recent: list[OrderedDict[int, int]] = [OrderedDict() for _ in range(ranks)]  # Each block's last user.
        self._holders: dict[int, int] = {}  # Each block has a bit for each rank.
        self._forks: dict[int, int] = {}  # So many later prompts have left the index at each block.

    def count_use(self, blocks: Sequence[int], cached: int) -> int:
        """Returns how many prompts have had just these `cached` tokens in common, this one included.

        Each turn of a conversation shares a longer prefix than the one before, so its prefix is never popular.
        """
        block = blocks[(cached - 1) // BLOCK]
        forks = self._forks[block] = self._forks.get(block, 0) + 1
        return forks

    def last_user(self, rank: int, blocks: Sequence[int], cached: int) -> int:
        """Of the `cached` tokens that `rank` holds."""
        return self._recent[rank][blocks[(cached - 1) // BLOCK]]

    def cached_tokens(self, blocks: Sequence[int], most: int) -> dict[int, int]:
        """By rank, how many leading tokens it holds, up to `most`. Ranks with none are left out."""
        found: dict[int, int] = {}
        alive = self._holders.get(blocks[0], 0) if blocks else 0
        depth = 0
        while alive:
            depth += 1
            still = alive & self._holders.get(blocks[depth], 0) if depth < len(blocks) else 0
            if ended := alive ^ still:
                ranks = [rank for rank, bit in enumerate(reversed(f"{ended:b}")) if bit == "1"]
                found |= dict.fromkeys(ranks, min(depth * BLOCK, most))
            alive = still
        return found

    def remember(self, rank: int, blocks: Sequence[int], user: int = 0) -> None:
        recent, holders, bit = self._recent[rank], self._holders, 1 << rank
        # Tail first, so that a prefix outlives its continuations.
        for block in reversed(blocks):
            if block in recent:
                recent.move_to_end(block)
            else:
                holders[block] = holders.get(block, 0) | bit
            recent[block] = user
        while len(recent) > self._capacity:
            self._drop(recent.popitem(last=False)[0], bit)

    def forget(self, rank: int, blocks: Sequence[int]) -> None:
        for block in self._recent[rank].keys() & blocks:
            del self._recent[rank][block]
            self._drop(block, 1 << rank)

    def clear(self, rank: int) -> None:
        self.forget(rank, list(self._recent[rank]))

    def _drop(self, block: int, bit: int) -> None:
        if others := self._holders.pop(block) ^ bit:
            self._holders[block] = others
        else:
            self._forks.pop(block, None)

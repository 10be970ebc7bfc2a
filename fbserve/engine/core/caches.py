"""What vLLM's caches hold, and what a request takes of them."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from fbserve.engine import compat
from fbserve.engine.protocols import Block, Request, Scheduler
from fbserve.policy.predict.conversations import hash_depths
from fbserve.policy.resources import KvGroup, KvLayout

_NOBODY = "fbserve-layout"


class Hit(NamedTuple):
    tokens: int  # that need no prefill
    to_load: int = 0  # those of them that a KV connector must bring
    loads_first: bool = False
    evictable: int = 0  # those of them in blocks that no request holds, which vLLM counts as free until they are reused


def find(scheduler: Scheduler, request: Request) -> Hit | None:
    """None while a connector is still looking. vLLM may ask one about a request any number of times, and so may we."""
    if scheduler.holds_blocks(request):
        return Hit(request.num_computed_tokens)
    found, local = scheduler.kv_cache_manager.get_computed_blocks(request)[:2]
    evictable = local and int(local * _evictable_share(found.blocks))
    if not scheduler.connector or request.sampling_params.skip_reading_prefix_cache:
        return Hit(local, evictable=evictable)
    aligned = local - local % scheduler.block_size
    more, between_steps = scheduler.connector.get_num_new_matched_tokens(request, aligned)
    if more is None:
        return None
    return (
        Hit(aligned + more, more, between_steps, evictable)
        if aligned + more > local
        else Hit(local, evictable=evictable)
    )


def _evictable_share(groups: Sequence[Sequence[Block]]) -> float:
    """By a kind of layer that keeps the whole prefix. What running requests hold of that is at its start."""
    blocks = next((blocks for blocks in groups if blocks and not blocks[0].is_null), ())
    return 1 - bisect_left(blocks, True, key=lambda block: not block.ref_cnt) / len(blocks) if blocks else 1.0


def prefix_hashes(scheduler: Scheduler, request: Request) -> list[Hashable]:
    """Hashes by which a conversation's next turn is recognised. There are none without prefix caching."""
    hashes = request.block_hashes if scheduler.cache_config.enable_prefix_caching else ()
    counts = (depth // scheduler.hash_block_size for depth in hash_depths(request.num_tokens))
    return [hashes[count - 1] for count in counts if 0 < count <= len(hashes)]


def kv_layout(scheduler: Scheduler) -> KvLayout:
    """Found by asking each kind of layer what the shortest and the longest prompt would take."""

    def blocks(manager: Any, tokens: int) -> int:
        return int(manager.get_num_blocks_to_allocate(_NOBODY, tokens, [], 0, 0, tokens, apply_admission_cap=True))

    kinds = Counter(
        (manager.block_size, blocks(manager, 1), blocks(manager, scheduler.max_model_len))
        for manager in scheduler.kv_cache_manager.coordinator.single_type_managers
    )
    return KvLayout(tuple(KvGroup(*kind, copies) for kind, copies in kinds.items()))


def chunk_block(scheduler: Scheduler) -> int:
    """A hybrid model's recurrent state is kept only where a chunk ends, so vLLM ends chunks on multiples of this."""
    cached = scheduler.cache_config.block_size if scheduler.need_mamba_block_aligned_split else 1
    return max(int(cached), compat.chunk_alignment(scheduler))

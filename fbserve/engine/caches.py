"""What vLLM's caches hold, and what a request takes of them."""

from collections import Counter
from typing import Any, NamedTuple

from fbserve.policy.room import KvGroup, KvLayout

_NOBODY = "fbserve-layout"


class Hit(NamedTuple):
    tokens: int  # that need no prefill
    to_load: int = 0  # those of them that a KV connector must bring
    loads_first: bool = False


def find(scheduler: Any, request: Any) -> Hit | None:
    """None while a connector is still looking. vLLM may ask one about a request any number of times, and so may we."""
    if scheduler.holds_blocks(request):
        return Hit(request.num_computed_tokens)
    local = scheduler.kv_cache_manager.get_computed_blocks(request)[1]
    if not scheduler.connector or request.sampling_params.skip_reading_prefix_cache:
        return Hit(local)
    aligned = local - local % scheduler.block_size
    more, between_steps = scheduler.connector.get_num_new_matched_tokens(request, aligned)
    if more is None:
        return None
    return Hit(aligned + more, more, between_steps) if aligned + more > local else Hit(local)


def kv_layout(scheduler: Any) -> KvLayout:
    """Found by asking each kind of layer what the shortest and the longest prompt would take."""

    def blocks(manager: Any, tokens: int) -> int:
        return int(manager.get_num_blocks_to_allocate(_NOBODY, tokens, [], 0, 0, tokens, apply_admission_cap=True))

    kinds = Counter(
        (manager.block_size, blocks(manager, 1), blocks(manager, scheduler.max_model_len))
        for manager in scheduler.kv_cache_manager.coordinator.single_type_managers
    )
    return KvLayout(tuple(KvGroup(*kind, copies) for kind, copies in kinds.items()))

"""Why vLLM could not work on a request in the next step, even with time and KV blocks to spare."""

from vllm.v1.request import RequestStatus

from fbserve.engine.protocols import Request, Scheduler
from fbserve.runtime.wire import GRAMMAR


def preparation(scheduler: Scheduler, request: Request) -> str | None:
    """What is still being made ready for it, as `Stuck` names it."""
    if request.status == RequestStatus.WAITING_FOR_REMOTE_KVS:
        return None if request.request_id in scheduler.finished_recving_kv_req_ids else "kv_load"
    compiling = request.status == RequestStatus.WAITING_FOR_STRUCTURED_OUTPUT_GRAMMAR
    return GRAMMAR if compiling and request.structured_output_request.grammar is None else None


def waits_for_encoder(scheduler: Scheduler, request: Request, computed: int) -> bool:
    """The next image or sound in its prompt finds the encoder's cache taken by other requests."""
    cache = scheduler.encoder_cache_manager
    for index, item in enumerate(request.mm_features if hasattr(cache, "num_freeable_slots") else ()):
        if item.mm_position.offset + item.mm_position.length > computed:
            too_large: bool = request.get_num_encoder_embeds(index) > cache.num_freeable_slots
            return too_large and item.identifier not in cache.cached
    return False


def is_in_the_pipeline(scheduler: Scheduler, request: Request) -> bool:
    """Its next decode needs a token that has yet to pass the last stage."""
    if scheduler.scheduler_config.async_scheduling:
        return bool(scheduler.current_step + 1 < request.next_decode_eligible_step)
    return bool(request.num_in_flight_tokens)

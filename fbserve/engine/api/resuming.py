"""The request that goes on with an answer from the tokens that it already has."""

import copy
from collections.abc import Sequence

from msgspec.structs import fields

from fbserve.engine.protocols import OutgoingRequest, Sampling

# These act alike whether earlier tokens are in the prompt or in the answer. Any other option, once set, may not.
_STATELESS = frozenset(
    """
    n temperature top_p top_k min_p repetition_penalty stop stop_token_ids ignore_eos max_tokens min_tokens logprobs
    logprob_token_ids flat_logprobs logit_bias allowed_token_ids detokenize skip_special_tokens extra_args skip_clone
    spaces_between_special_tokens include_stop_str_in_output output_kind stream_interval output_text_buffer_length
    skip_reading_prefix_cache
    """.split()  # noqa: SIM905
)
_WITH_THE_FIRST_TOKEN = ("prompt_logprobs", "prompt_logprob_token_ids", "prompt_logprob_start")


def _is_stateless(params: Sampling) -> bool:
    harmless = {*_STATELESS, *_WITH_THE_FIRST_TOKEN, *(("seed",) if params.temperature == 0 else ())}
    for name in (field.name for field in fields(params)):  # type: ignore[arg-type]
        value = None if name in harmless or name.startswith("_") else getattr(params, name)
        if value or (value is not None and name in ("seed", "thinking_token_budget")):  # for which 0 is a choice
            return False
    return True


def resumed(request: OutgoingRequest, tokens: Sequence[int], stateful_engine: bool = False) -> OutgoingRequest | None:
    """None where the rest of the answer could differ. A `stateful_engine` has logits processors, or the like."""
    if request.resumable:
        return None
    request = copy.copy(request)
    if not request.sampling_params:
        return request
    params = request.sampling_params = copy.copy(request.sampling_params)
    extra = params.extra_args = dict(params.extra_args or {})
    if (extra.get("kv_transfer_params") or {}).get("do_remote_prefill"):
        del extra["kv_transfer_params"]  # the prefill node may have let its blocks go
    if not tokens:
        return request
    if stateful_engine or request.prompt_embeds is not None or not _is_stateless(params):
        return None
    request.prompt_token_ids = [*(request.prompt_token_ids or ()), *tokens]
    params.max_tokens -= len(tokens)
    params.min_tokens = max(params.min_tokens - len(tokens), 0)
    for name in _WITH_THE_FIRST_TOKEN:
        setattr(params, name, None)
    return request

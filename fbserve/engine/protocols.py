"""What we rely on in vLLM's objects, in every supported version. `Any` marks what we only hand back to vLLM."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol


class Sampling(Protocol):
    """SamplingParams."""

    n: int
    max_tokens: int
    min_tokens: int
    temperature: float
    stop: list[str]
    num_logprobs: int | None
    prompt_logprobs: int | None
    output_kind: int
    skip_reading_prefix_cache: bool
    extra_args: dict[str, Any] | None


class Adapter(Protocol):
    lora_name: str
    lora_int_id: int


class Span(Protocol):
    offset: int
    length: int


class Medium(Protocol):
    """An image or a sound in a prompt."""

    identifier: str
    mm_position: Span


class Request(Protocol):
    """A request inside an engine."""

    request_id: str
    client_index: int  # its API server
    status: int
    priority: int
    resumable: bool  # its input comes as a stream
    abort_immediately: bool
    sampling_params: Sampling
    lora_request: Adapter | None
    mm_features: Sequence[Medium]
    structured_output_request: Any
    block_hashes: Sequence[Hashable]
    spec_token_ids: Sequence[int]
    num_tokens: int
    num_prompt_tokens: int
    num_computed_tokens: int  # in flight too
    num_in_flight_tokens: int
    num_output_tokens: int
    num_output_placeholders: int
    num_preemptions: int
    next_decode_eligible_step: int

    def is_finished(self) -> bool: ...
    def get_num_encoder_embeds(self, index: int, /) -> int: ...


class OutgoingRequest(Protocol):
    """EngineCoreRequest: a request on its way to an engine."""

    request_id: str
    external_req_id: str  # the route's
    prompt_token_ids: list[int] | None
    prompt_embeds: Any
    mm_features: Sequence[Medium] | None
    sampling_params: Sampling | None  # None for pooling
    lora_request: Adapter | None
    cache_salt: str | None
    data_parallel_rank: int | None
    resumable: bool


class Detokenizer(Protocol):
    output_token_ids: list[int]

    def num_output_tokens(self) -> int: ...


class OpenRequest(Protocol):
    """RequestState: what an API server keeps for a sequence."""

    external_req_id: str
    prompt: str | None
    parent_req: Any  # of the `n` sequences of one prompt
    request_index: int
    detokenizer: Detokenizer | None
    logprobs_processor: Any
    stream_interval: int
    queue: Any
    streaming_input: bool
    input_chunk_queue: Any


class Step(Protocol):
    """SchedulerOutput."""

    num_scheduled_tokens: dict[str, int]
    total_num_scheduled_tokens: int
    kv_connector_metadata: Any
    scheduled_spec_decode_tokens: Mapping[str, Sequence[int]]
    preempted_req_ids: set[str] | None
    finished_req_ids: set[str]
    scheduled_new_reqs: Sequence[Any]
    scheduled_cached_reqs: Any


class Output(Protocol):
    """EngineCoreOutput: what one step gave one request."""

    request_id: str
    new_token_ids: list[int]
    new_prompt_logprobs_tensors: Any
    finish_reason: int | None
    stop_reason: int | str | None
    prefill_stats: Any  # with its first token
    kv_transfer_params: dict[str, Any] | None


class Load(Protocol):
    """SchedulerStats."""

    num_waiting_reqs: int
    num_running_reqs: int
    kv_cache_usage: float


class Outputs(Protocol):
    """EngineCoreOutputs: one engine's message to one API server."""

    engine_index: int
    outputs: list[Output]
    scheduler_stats: Load | None
    finished_requests: set[str] | None
    timestamp: float
    weight_version: str | None
    packed_logprobs: Any  # from 0.36


class Block(Protocol):
    block_id: int
    block_hash: Hashable | None
    is_null: bool
    ref_cnt: int


class BlockPool(Protocol):
    num_gpu_blocks: int
    blocks: Sequence[Block]
    free_block_queue: Any  # The first is evicted first.

    def get_num_free_blocks(self) -> int: ...


class KvCache(Protocol):
    block_pool: BlockPool
    coordinator: Any

    def get_blocks(self, request_id: str, /) -> Any: ...
    def get_computed_blocks(self, request: Request, /) -> tuple[Any, ...]: ...


class Connector(Protocol):
    def get_num_new_matched_tokens(self, request: Request, computed: int, /) -> tuple[int | None, bool]: ...


class SchedulerConfig(Protocol):
    policy: str
    async_scheduling: bool


class Scheduler(Protocol):
    """vLLM's scheduler, and the methods that ours adds."""

    requests: Mapping[str, Request]
    running: list[Request]
    scheduler_config: SchedulerConfig
    cache_config: Any
    lora_config: Any
    kv_cache_manager: KvCache
    encoder_cache_manager: Any
    connector: Connector | None
    finished_recving_kv_req_ids: set[str]
    block_size: int
    hash_block_size: int
    current_step: int
    max_model_len: int
    max_num_active_reqs: int
    max_num_scheduled_tokens: int
    num_spec_tokens: int
    num_waiting_for_streaming_input: int
    need_mamba_block_aligned_split: bool
    defer_block_free: bool

    def tell(self, request: Request, note: str) -> None: ...
    def preempt(self, request: Request, now: float) -> None: ...
    def frees_at_once(self, request: Request) -> bool: ...
    def holds_blocks(self, request: Request) -> bool: ...

"""The known layouts of logs, as data. `matching` applies them, and docs/traces.md lists them."""

from collections.abc import Mapping
from typing import NamedTuple

from fbserve.traces.spellings import ROLES


class Layout(NamedTuple):
    name: str
    known_by: str  # the file has all of these, besides the two lengths
    roles: Mapping[str, str] = {}
    also: Mapping[str, str] = {}  # spellings of another convention, which some of its rows may follow
    events: bool = False  # most rows are no requests, so one without lengths is another event
    unit: float | None = None  # of its times, in seconds
    refusals: bool = False  # a refused request is demand, and is replayed
    closed_loop: bool = False  # its turns wait for each other, whatever times it has
    generic: bool = False  # many programs write these names, and don't all mean the same


_APART = {
    "prompt": f"input_tokens {ROLES['prompt']}",
    "beside_prompt": "cache_read_input_tokens cache_creation_input_tokens cache_write_input_tokens",
}
_BEDROCK = {
    "prompt": "input_token_count",
    "output": "output_token_count",
    "beside_prompt": "cache_read_input_token_count cache_write_input_token_count",
    "stream": "operation",
}
_SPAN = {"time": "start_time start_time_unix_nano", "status": f"status.code {ROLES['status']}"}
_GEN_AI = {
    "prompt": "gen_ai.usage.input_tokens gen_ai.usage.prompt_tokens",
    "output": "gen_ai.usage.output_tokens gen_ai.usage.completion_tokens",
}
_OPEN_INFERENCE = {"prompt": "llm.token_count.prompt", "output": "llm.token_count.completion"}

# The first that fits a file is its layout. Above each is where its fields are defined.
LAYOUTS = (
    # fbserve/server/request_log.py
    Layout(
        "fbserve's request log",
        "time outcome shared_tokens",
        {"cached": "shared_tokens", "session": "conversation", "cause": "^cause", "id": ""},
        refusals=True,
    ),
    # vllm/benchmarks/serve.py, with --save-detailed
    Layout(
        "vllm bench serve",
        "",
        {"time": "start_times", "prompt": "input_lens", "output": "output_lens", "error": "errors", "success": ""},
        unit=1,
    ),
    # aiperf/common/models/record_models.py and metrics/types, 0.13
    Layout(
        "AIPerf",
        "",
        {
            "time": "metadata.request_start_ns",
            "prompt": "input_sequence_length.value usage_prompt_tokens.value",
            "output": "output_sequence_length.value usage_completion_tokens.value",
            "cached": "usage_prompt_cache_read_tokens.value",
            "session": "metadata.x_correlation_id",
        },
    ),
    # GenerativeRequestStats in guidellm 0.8. GenerativeTextResponseStats of 0.2 has the usual names.
    Layout(
        "GuideLLM",
        "request_start_time info.status",
        {
            "time": "request_start_time",
            "status": "info.status",
            "session": "info.conversation_id",
            "cached": "cached_tokens",
        },
    ),
    # LiteLLM_SpendLogs in litellm/proxy/schema.prisma, and StandardLoggingPayload, 1.114
    Layout("LiteLLM", "call_type start_time", {"time": "start_time", "error": "error_str"}),
    # The access log in the documentation of Envoy AI Gateway's `aigw run`
    Layout(
        "Envoy AI Gateway",
        "",
        {"prompt": "genai_tokens_input", "output": "genai_tokens_output"},
    ),
    # Observations in Langfuse's API and exports. Its types of usage don't overlap, and each has "input" or "output".
    Layout(
        "Langfuse",
        "",
        {
            "time": "start_time",
            "prompt": "usage_details.input",
            "output": "usage_details.output",
            "beside_prompt": "usage_details.*input*",
            "beside_output": "usage_details.*output*",
            "status": "level",
            "kind": "^type",
        },
        events=True,
    ),
    # HeliconeRequest in its API. It takes the parts out of a provider's counts, and its total adds up what is left.
    Layout(
        "Helicone",
        "request_created_at response_created_at",
        {
            "time": "request_created_at",
            "prompt": "^prompt_tokens",
            "output": "^completion_tokens",
            "beside_prompt": "^prompt_cache_read_tokens ^prompt_cache_write_tokens ^prompt_audio_tokens",
            "beside_output": "^reasoning_tokens ^completion_audio_tokens",
            "total": "",
            "status": "response_status status",
            "cache_hit": "cache_reference_id",
        },
    ),
    # Amazon Bedrock's ModelInvocationLog, whole or flattened. As in its TokenUsage, the cache is counted apart.
    Layout("Bedrock", "input.input_token_count", _BEDROCK),
    Layout("Bedrock", "cache_read_input_token_count", _BEDROCK),
    # replay/README.md and the round trace of uw-syfi/TraceLab
    Layout(
        "TraceLab replay",
        "prefix_len tool_wait_after_ms",
        {
            "prompt": "input_len",
            "beside_prompt": "prefix_len",
            "session": "session_id id",
            "pause": "tool_wait_after_ms",
            "id": "",
        },
        closed_loop=True,
    ),
    Layout(
        "TraceLab rounds",
        "prefix_tokens",
        {"prompt": "input_tokens_total", "cached": "prefix_tokens", "written": "", "thoughts": ""},
    ),
    # OpenTelemetry's conventions for generative AI, and the older names in vllm/tracing/utils.py
    Layout("OpenTelemetry gen_ai", "", _SPAN | _GEN_AI, _OPEN_INFERENCE, events=True),
    # OpenInference's conventions for the spans of an LLM
    Layout("OpenInference", "", _SPAN | _OPEN_INFERENCE, events=True),
    # Claude Code writes a line for each block of a message, with the usage so far.
    Layout(
        "agent transcript",
        "type",
        {
            "prompt": "message.usage.input_tokens",
            "output": "message.usage.output_tokens",
            "cached": "message.usage.cache_read_input_tokens",
            "beside_prompt": "message.usage.cache_read_input_tokens message.usage.cache_creation_input_tokens",
            "id": "message.id",
            "error": "is_api_error_message",
            **dict.fromkeys(("status", "success", "cancelled", "cache_hit"), ""),  # those are its tools' results
        },
        events=True,
    ),
    # Codex's token_count events, which also hold running totals
    Layout(
        "Codex session",
        "",
        {
            "prompt": "last_token_usage.input_tokens",
            "output": "last_token_usage.output_tokens",
            "cached": "last_token_usage.cached_input_tokens",
            "written": "",
            "id": "total_token_usage.total_tokens",
        },
        events=True,
    ),
    # The files of callanjfox/kv-cache-tester
    Layout("kv-cache-tester", "t in out", {"time": "t"}, events=True, unit=1),
    # Usage in the anthropic package: the whole prompt is the sum of three counts. So it is in Bedrock's TokenUsage.
    Layout("Anthropic usage", "input_tokens cache_read_input_tokens", _APART, generic=True),
    Layout("Anthropic usage", "input_tokens cache_creation_input_tokens", _APART, generic=True),
    # GenerateContentResponseUsageMetadata in the google-genai package
    Layout("Gemini usage", "", {"output": "candidates_token_count", "beside_output": "thoughts_token_count"}),
    # BaseGenerateResponse in the ollama package
    Layout("Ollama", "", {"prompt": "prompt_eval_count", "output": "eval_count"}),
    # CompletionUsage and ResponseUsage in the openai package
    Layout("OpenAI usage", "usage.prompt_tokens", generic=True),
    Layout("OpenAI usage", "usage.input_tokens", generic=True),
    # The public traces of docs/traces.md. Qwen's has Mooncake's names, but counts seconds.
    Layout("Qwen", "chat_id hash_ids", unit=1),
    Layout("Mooncake", "timestamp input_length hash_ids"),
    Layout("BurstGPT", "request_tokens response_tokens", {"session": ""}, unit=1),
    Layout("Azure", "context_tokens generated_tokens"),
    Layout("Vidur", "num_prefill_tokens", unit=1),
    Layout("common names", "", generic=True),
)

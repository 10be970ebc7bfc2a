"""The known layouts of logs, as data. `matching` applies them, and docs/traces.md lists them.

A spelling fits a field whose path ends in it, whatever the letter case and punctuation. The earlier one wins.
"""

from collections.abc import Mapping
from typing import NamedTuple


def _each(stems: str, *endings: str) -> str:
    return " ".join(f"{stem}_{ending}" for ending in endings for stem in stems.split())


_UNITS = ("", "s", "sec", "seconds", "ms", "us", "ns", "utc", "unix_nano")
_TIMES = """timestamp time arrival arrival_time arrived_at ts datetime date created created_at start start_time
    request_time started_at request_start request_start_time create_time"""
_COUNTS = ("tokens", "length", "len", "token_count", "toks", "token", "sequence_length")
_PROMPTS, _OUTPUTS = "prompt input context request num_prefill num_prompt", "output completion generated response"

# Each role with its usual spellings. A layout has these wherever it names no others, and those of a time always.
ROLES = {
    "time": " ".join(_each(stem, *_UNITS) for stem in _TIMES.split()),
    "prompt": f"{_each(_PROMPTS, *_COUNTS)} usage_prompt_tokens usage_input_tokens num_input_tokens "
    f"number_input_tokens tokens_in in_tokens tokens_input tokens_prompt token_count.prompt isl {_PROMPTS} in",
    "output": f"{_each(f'{_OUTPUTS} num_decode', *_COUNTS)} usage_completion_tokens usage_output_tokens "
    "num_output_tokens number_output_tokens tokens_out out_tokens tokens_output tokens_completion "
    f"token_count.completion osl {_OUTPUTS} out",
    "cached": """cached_tokens cache_read_input_tokens cache_read_tokens cached_input_tokens cached_prompt_tokens
        input_cached_tokens prompt_cached_tokens prompt_cache_hit_tokens cache_hit_tokens num_cached_tokens
        cached_content_token_count cache_read_input_token_count input_tokens.cached tokens_cached
        prompt_tokens_details_cached_tokens usage_prompt_tokens_details_cached_tokens usage_cached_tokens
        usage_cache_read_input_tokens cache_read any_cache_read cached""",
    "written": """cache_creation_input_tokens cache_write_input_tokens cache_creation_tokens cache_write_tokens
        cache_write_input_token_count usage_cache_creation_input_tokens cache_write any_cache_write""",
    "uncounted": "",  # prompt tokens that the prompt's own field leaves out
    "thoughts": "",  # likewise of the output
    "total": "total_tokens total_token_count tokens_total total",  # of the request, which shows what its prompt counts
    "blocks": "hash_ids block_hash_ids",
    "session": "session session_id conversation conversation_id",
    "pause": _each("pause think_time", "", "s", "sec", "seconds"),
    "system": "system_tokens",
    "tenant": "tenant tenant_id tenant_name fairness_id",
    "class": "slo_class class",
    "stream": "stream streamed streaming is_stream is_streaming",
    "status": "status status_code http_status response_code http_status_code outcome",
    "error": "error error_message error_type error_code",
    "success": "success successful ok",
    "cancelled": "was_cancelled cancelled canceled aborted",
    "cache_hit": "cache_hit cache_status cached",  # the gateway answered by itself
    "message": "",  # rows that repeat it are one request
}
# Any other name of the cache's counts has the words of one of these, singular or plural, and otherwise only fillers.
CACHE_WORDS = {
    "any_cache_write": ("cache write", "cached write", "cache creation"),
    "any_cache_read": ("cache read", "cached read", "cached token", "cached len", "cache hit token", "cache hit len"),
}
CACHE_FILLERS = "kv prefix token prompt input native usage num number of count"
# The parts of a time that is spread over several columns, with the seconds in each.
DATE_PARTS = ("year", "month", "day")
CLOCK_PARTS = {"hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
CLOCK_PARTS |= {"msec": 1e-3, "usec": 1e-6, "nsec": 1e-9, "nano": 1e-9}
# In a result file: the lists of failed requests that stand beside a list of served ones.
FAILED_BESIDE = {"successful": ("errored", "incomplete")}
# Columns of a table that may hold a JSON object with the counts.
JSON_COLUMNS = ("usage", "metadata", "attributes", "metrics", "details")


class Layout(NamedTuple):
    name: str
    known_by: str  # the file has all of these, besides the two lengths
    roles: Mapping[str, str] = {}
    events: bool = False  # most rows are no requests, so one without lengths is not counted as skipped
    unit: float | None = None  # of its times, in seconds
    refusals: bool = False  # a refused request is demand, and is replayed


_APART = {
    "prompt": f"input_tokens {ROLES['prompt']}",
    "uncounted": "cache_read_input_tokens cache_creation_input_tokens cache_write_input_tokens",
}

# The first that fits a file is its layout. Above each is where its fields are defined.
LAYOUTS = (
    # fbserve/server/request_log.py
    Layout(
        "fbserve's request log",
        "time outcome shared_tokens",
        {"cached": "shared_tokens", "session": "conversation"},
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
    # OpenTelemetry's conventions for generative AI, and the older names in vllm/tracing/utils.py
    Layout(
        "OpenTelemetry gen_ai",
        "",
        {
            "time": "start_time start_time_unix_nano",
            "prompt": "gen_ai.usage.input_tokens gen_ai.usage.prompt_tokens",
            "output": "gen_ai.usage.output_tokens gen_ai.usage.completion_tokens",
            "status": f"status.code {ROLES['status']}",
        },
        events=True,
    ),
    # Claude Code writes a line for each block of a message, with the usage so far.
    Layout(
        "agent transcript",
        "type",
        {
            "prompt": "message.usage.input_tokens",
            "output": "message.usage.output_tokens",
            "cached": "message.usage.cache_read_input_tokens",
            "uncounted": "message.usage.cache_read_input_tokens message.usage.cache_creation_input_tokens",
            "message": "message.id",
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
            "message": "total_token_usage.total_tokens",
        },
        events=True,
    ),
    # The files of callanjfox/kv-cache-tester
    Layout("kv-cache-tester", "t in out", {"time": "t"}, events=True, unit=1),
    # Usage in the anthropic package: the whole prompt is the sum of three counts. So it is in Bedrock's TokenUsage.
    Layout("Anthropic usage", "input_tokens cache_read_input_tokens", _APART),
    Layout("Anthropic usage", "input_tokens cache_creation_input_tokens", _APART),
    # GenerateContentResponseUsageMetadata in the google-genai package
    Layout("Gemini usage", "", {"output": "candidates_token_count", "thoughts": "thoughts_token_count"}),
    # BaseGenerateResponse in the ollama package
    Layout("Ollama", "", {"prompt": "prompt_eval_count", "output": "eval_count"}),
    # CompletionUsage and ResponseUsage in the openai package
    Layout("OpenAI usage", "usage.prompt_tokens"),
    Layout("OpenAI usage", "usage.input_tokens"),
    # The public traces of docs/traces.md. Qwen's has Mooncake's names, but counts seconds.
    Layout("Qwen", "chat_id hash_ids", unit=1),
    Layout("Mooncake", "timestamp input_length hash_ids"),
    Layout("BurstGPT", "request_tokens response_tokens", {"session": ""}, unit=1),
    Layout("Azure", "context_tokens generated_tokens"),
    Layout("Vidur", "num_prefill_tokens", unit=1),
    Layout("common names", ""),
)

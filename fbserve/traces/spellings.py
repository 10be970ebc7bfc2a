"""The usual names of a log's fields, as data.

A spelling fits a field whose path ends in it, whatever the letter case and punctuation. The earlier one wins.
"""


def _each(stems: str, *endings: str) -> str:
    return " ".join(f"{stem}_{ending}" for ending in endings for stem in stems.split())


_UNITS = ("", "s", "sec", "seconds", "ms", "us", "ns", "utc", "unix_nano")
_TIMES = """timestamp arrival arrival_time arrived_at time ts datetime date created created_at start start_time
    request_time started_at request_start request_start_time create_time"""
_TOKENS, _LENGTHS = ("tokens", "token_count", "toks", "token"), ("length", "len", "sequence_length")
_PROMPTS, _OUTPUTS = "prompt input context num_prefill num_prompt", "output completion generated num_decode"

# Each role with its usual spellings. A layout has these wherever it names no others, and those of a time always.
# The length of a request or a response is missing, since HTTP's logs count those in bytes.
ROLES = {
    "time": " ".join(_each(stem, *_UNITS) for stem in _TIMES.split()),
    "prompt": f"{_each(f'{_PROMPTS} request', *_TOKENS)} usage_prompt_tokens usage_input_tokens num_input_tokens "
    "number_input_tokens tokens_in in_tokens tokens_input tokens_prompt token_count.prompt "
    f"{_each(_PROMPTS, *_LENGTHS)} isl {_PROMPTS} in",
    "output": f"{_each(f'{_OUTPUTS} response', *_TOKENS)} usage_completion_tokens usage_output_tokens "
    "num_output_tokens number_output_tokens tokens_out out_tokens tokens_output tokens_completion "
    f"token_count.completion {_each(_OUTPUTS, *_LENGTHS)} response_len osl {_OUTPUTS} out",
    "cached": """cached_tokens cache_read_input_tokens cache_read_tokens cached_input_tokens cached_prompt_tokens
        input_cached_tokens prompt_cached_tokens prompt_cache_hit_tokens cache_hit_tokens num_cached_tokens
        cached_content_token_count cache_read_input_token_count input_tokens.cached tokens_cached
        prompt_tokens_details_cached_tokens usage_prompt_tokens_details_cached_tokens usage_cached_tokens
        usage_cache_read_input_tokens cache_read any_cache_read prefix_tokens prefix_len prefix_length
        cache_tokens cached""",
    "written": """cache_creation_input_tokens cache_write_input_tokens cache_creation_tokens cache_write_tokens
        cache_write_input_token_count usage_cache_creation_input_tokens cache_write any_cache_write""",
    "thoughts": "reasoning_tokens any_reasoning details.reasoning tokens.reasoning usage.reasoning tokens.thoughts",
    "beside_prompt": "",  # Tokens that the prompt's own field is known to leave out.
    "beside_output": "",
    "total": "total_tokens total_token_count tokens_total total",  # It shows what the other counts hold.
    "requests": f"""{_each("num n total api num_model model", "requests", "calls")} requests calls invocations
        {_each("request requests call invocation observation", "count")} requests_total number_of_requests ^count""",
    "blocks": "hash_ids block_hash_ids",
    "session": "session session_id conversation conversation_id",
    "pause": _each("pause think_time", "", "s", "sec", "seconds", "ms"),
    "turn": "turn turn_index turn_idx round_idx round_index",
    "system": "system_tokens",
    "tenant": "tenant tenant_id tenant_name fairness_id",
    "class": "slo_class class",
    "stream": "stream streamed streaming is_stream is_streaming",
    "status": f"""status status_code http_status response_code http_status_code outcome result_code result_signature
        {_each("response http_response request upstream", "status", "status_code")}""",
    "error": "error error_message error_type error_code",
    "success": "success successful ok",
    "cancelled": "was_cancelled cancelled canceled aborted",
    "cache_hit": "cache_hit cache_status cached",  # The gateway answered by itself.
    "kind": "run_type span_kind span_type gen_ai.operation.name",  # Of a span, in a log of traces.
    "unit": "usage.unit ^unit",  # Of the lengths.
    "id": "^id span_id request_id response_id response.id",  # Rows that repeat it and their prompt are one request.
    "parent": "parent_span_id parent_observation_id parent_run_id",  # The id of a span that sums this one.
    "cause": "",  # Of a late request, in our own log.
}
# Any other name of these counts has the words of one of theirs, singular or plural, and otherwise only fillers.
PART_WORDS = {
    "any_cache_write": ("cache write", "cached write", "cache creation"),
    "any_cache_read": ("cache read", "cached read", "cached token", "cached len", "cache hit token", "cache hit len"),
    "any_reasoning": ("reasoning token", "thinking token", "thought token", "reasoning output"),
}
FILLERS = "kv prefix token prompt input output completion details detail native usage num number of count"

# Inside an object with one of these words, a number is not one request's tokens.
NOT_TOKENS = """byte char character word size cost price usd latency duration max limit total sum cumulative avg
    average mean"""
# A time with one of these words comes after the request's arrival,
AFTERWARDS = "end ended ending stop stopped finish finished done complete completed completion response updated token"
# or it is the time of something else,
OTHER_THINGS = "session conversation thread trace user account key model job run batch process"
# or it bounds a period that a row may sum.
PERIODS = "end ending bucket window period interval minute hour day week month"

# The parts of a time that is spread over several columns, with the seconds in each.
DATE_PARTS = ("year", "month", "day")
CLOCK_PARTS = {"hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
CLOCK_PARTS |= {"msec": 1e-3, "usec": 1e-6, "nsec": 1e-9, "nano": 1e-9}

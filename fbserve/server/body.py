"""Reading a request's body before vLLM does, since one large enough would stop every stream while it was parsed."""

import asyncio
import json
import re
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from fbserve.server.errors import HttpError, Receive
from fbserve.server.ticket import PRIORITY, SERVICE_TIER, TARGET_NAMES
from fbserve.units import format_size

# The other limits on a body follow from that on its tokens, by what each costs vLLM.
_TOKENS_PER_OBJECT = 64  # A message, or a part of one, is checked against dozens of forms.
_KEYS_PER_OBJECT = 8
_CHARACTERS_PER_TOKEN = 5  # All text goes through one tokeniser, in turn.
_COPIED_BYTES_PER_TOKEN = 128  # Each of `n` sequences gets its own copy of the prompt and the options.
_TOKENS_PER_LOGPROB = 5  # vLLM writes all those of a prompt, or of an answer that is not streamed, in one go.
_MEDIA = re.compile("url|data|embed|image|audio|video")  # in the key of a string that is not tokenised
# The types of an entry, if there are several.
_PROMPT_KINDS = {"prompt": (str, list), "prompt_embeds": (str,), "messages": (list,)}
_BUFFERED = 1 << 16  # The HTTP server reads so much of a body, whether or not we ask for it.
_PATIENCE, _SLOWEST = 60.0, 50_000  # Seconds, and bytes a second, for an upload that holds memory.
_MOST_STOPS = 1024
_STOPS = ("stop", "stop_sequences", "stop_token_ids")
# With these, a request reads blocks and media by their ids, whoever they belong to.
_OF_DISAGGREGATION = ("kv_transfer_params", "ec_transfer_params", "features")


class Bounds(NamedTuple):
    """The config's limits, for this model."""

    body: int
    tokens: int
    sequences: int
    memory: int


class Body(NamedTuple):
    overrides: dict[str, Any]
    sequences: int = 1
    has_tools: bool = False
    background: bool = False
    internal_field: str | None = None  # one that is only for the operator's own proxies
    streams: bool = False
    asks_for_usage: bool = False
    model: str | None = None
    copied: int = 0  # The bytes that vLLM will copy for its further sequences.


def _past(problem: str, key: str, fix: str, status: int = 413) -> HttpError:
    return HttpError(status, f"{problem} (limits.{key}). {fix}")


def check_size(size: int, bounds: Bounds) -> None:
    if size > bounds.body:
        raise _past(f"A request body may be at most {format_size(bounds.body)}", "body", "Send large media by URL.")


def check_logprobs(count: int, bounds: Bounds) -> None:
    if count > (most := bounds.tokens // _TOKENS_PER_LOGPROB):
        problem = f"A tenant's request may get at most {most:,} log-probabilities in one piece"
        raise _past(problem, "tokens", "Stream the answer, ask for fewer, or split the request up.", 400)


async def read(
    receive: Receive, bounds: Bounds, is_json: bool, stated: int, reserve: Callable[[int], Awaitable[None]]
) -> bytes | None:
    """None if the client left. It waits to `reserve` memory for the whole before it reads more than the start."""
    parts, size, commas = list[bytes](), 0, 0

    async def is_whole_by(most: int) -> bool | None:
        nonlocal size, commas
        while (message := await receive())["type"] == "http.request":
            parts.append(part := message.get("body", b""))
            size += len(part)
            check_size(size, bounds)
            # Every value of a list but one takes a comma, and text has fewer than it has tokens.
            if is_json and (commas := commas + part.count(b",")) > bounds.tokens:
                raise _past(f"A request may hold at most {bounds.tokens:,} tokens or values", "tokens", "Split it up.")
            if not message.get("more_body") or size > most:
                return not message.get("more_body")
        return None

    if (is_whole := await is_whole_by(_BUFFERED)) is None:
        return None
    await reserve(expected := size if is_whole else stated or bounds.body)
    if not is_whole:
        try:
            async with asyncio.timeout(seconds := _PATIENCE + expected / _SLOWEST):
                is_whole = await is_whole_by(bounds.body)
        except TimeoutError:
            raise HttpError(408, f"The body did not arrive within {seconds:.0f} s. Send it again.") from None
    return b"".join(parts) if is_whole else None


class _Measure:
    """Counts as the parser goes, so that it stops at the limit."""

    def __init__(self, tokens: int) -> None:
        self.media = 0  # characters
        self._objects = self._text = 0
        self._most_objects, self._most_text = tokens // _TOKENS_PER_OBJECT, tokens * _CHARACTERS_PER_TOKEN

    def __call__(self, fields: dict[str, Any]) -> dict[str, Any]:
        self._objects += 1 + len(fields) // _KEYS_PER_OBJECT
        for key, value in fields.items():
            texts = value if isinstance(value, list) and value and isinstance(value[0], str) else (value,)
            size = sum(len(text) for text in texts if isinstance(text, str))
            if size and _MEDIA.search(key):
                self.media += size
            else:
                self._text += size
        if self._objects > self._most_objects:
            most = f"{self._most_objects:,} messages, parts and other objects"
        elif self._text > self._most_text:
            most = f"{self._most_text:,} characters of text"
        else:
            return fields
        raise _past(f"A request may hold at most {most}", "tokens", "Shorten it, or split it up.")


def _parse(data: bytes, measure: _Measure) -> dict[str, Any]:
    """With vLLM's own parser, so that it can't read more than we do. What is no JSON object is vLLM's to refuse."""
    try:
        fields = json.loads(data, object_hook=measure)
    except (ValueError, RecursionError):
        return {}
    return fields if isinstance(fields, dict) else {}


def _mapping(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _copies(fields: dict[str, Any]) -> int:
    """vLLM takes 4, 4.0 and "4" alike."""
    try:
        return max(int(float(fields.get("n") or 1)), 1)
    except (TypeError, ValueError, OverflowError):
        return 1


def _prompts(fields: dict[str, Any]) -> int:
    """A list of texts or of lists is several prompts, as is a list of conversations."""
    count = 0
    for key, kinds in _PROMPT_KINDS.items():
        if isinstance(value := fields.get(key), list) and value and isinstance(value[0], kinds):
            count += len(value)
    return max(count, 1)


def inspect(data: bytes, bounds: Bounds) -> Body:
    fields = _parse(data, measure := _Measure(bounds.tokens))
    sampling = fields | _mapping(fields.get("sampling_params"))
    sequences = (prompts := _prompts(fields)) * (copies := _copies(sampling))
    if sequences > bounds.sequences:
        problem = f"A request may ask for at most {bounds.sequences:,} answers, which is its prompts times 'n'"
        raise _past(problem, "sequences", "Send several requests.", 400)
    if copies > 1 and copies * (len(data) - measure.media) > (most := bounds.tokens * _COPIED_BYTES_PER_TOKEN):
        raise _past(f"A request's size times its 'n' may be at most {format_size(most)}", "tokens", "Lower 'n'.")
    options = len(json.dumps({k: v for k, v in fields.items() if k not in _PROMPT_KINDS})) if prompts > 1 else 0
    copied = (copies - 1) * (len(data) - measure.media) + copies * (prompts - 1) * options
    if copied and 2 * (len(data) + copied) > bounds.memory:
        problem = (
            f"With a copy of its options for each answer, a request may be at most {format_size(bounds.memory // 2)}"
        )
        raise _past(problem, "open_bytes", "Send several requests.")
    for key in _STOPS:
        if isinstance(stops := sampling.get(key), list) and len(stops) > _MOST_STOPS:
            raise HttpError(400, f"'{key}' may have at most {_MOST_STOPS:,} entries. Leave some out.")
    extra = _mapping(fields.get("vllm_xargs")) | _mapping(sampling.get("extra_args"))
    overrides = {name: extra[name] for name in TARGET_NAMES.intersection(extra)}
    if isinstance(tier := fields.get(SERVICE_TIER), str):
        overrides[SERVICE_TIER] = tier
    internal = next((key for key in _OF_DISAGGREGATION if sampling.get(key) or extra.get(key)), None)
    has_tools, background, streams = (bool(fields.get(key)) for key in ("tools", "background", "stream"))
    asks_for_usage = bool(_mapping(fields.get("stream_options")).get("include_usage"))
    model = name[:512] if isinstance(name := fields.get("model"), str) else None
    return Body(overrides, sequences, has_tools, background, internal, streams, asks_for_usage, model, copied)


def without_fast(data: bytes) -> bytes:
    """vLLM's /v1/responses knows that tier only by its other name."""
    return json.dumps(json.loads(data) | {SERVICE_TIER: PRIORITY}).encode()

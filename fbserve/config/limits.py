"""The `limits:` section: how large a request may be, and how many may be open."""

from dataclasses import dataclass, fields

from fbserve.config import values
from fbserve.config.document import Section
from fbserve.units import format_size, parse_size

_LEAST_TOKENS = 500_000  # A batch of prompts needs more than one context.
_LEAST_POOLED_TOKENS = 2_000_000  # Embeddings come in larger batches, and there is no stream to stop.
_BYTES_PER_TOKEN = 32  # This is several times what text takes, even with JSON's escapes.
_MEDIA_BYTES = 48 * 10**6
_OPEN_BODIES = 32  # Of the largest size.


@dataclass(frozen=True)
class RequestLimits:
    """None follows the model."""

    body: int | None = None  # bytes
    tokens: int | None = None  # of all prompts
    sequences: int = 1024  # prompts times `n`
    open_requests: int = 30_000  # on each API server
    open_bytes: int | None = None  # of those requests

    def most_tokens(self, context: int, generates: bool) -> int:
        return self.tokens or max(2 * context, _LEAST_TOKENS if generates else _LEAST_POOLED_TOKENS)

    def most_bytes(self, tokens: int, takes_media: bool) -> int:
        return self.body or _BYTES_PER_TOKEN * tokens + (_MEDIA_BYTES if takes_media else 0)

    def most_memory(self, body: int) -> int:
        return self.open_bytes or _OPEN_BODIES * max(body, _BYTES_PER_TOKEN * _LEAST_TOKENS)

    def resolved(self) -> dict[str, object]:
        sizes = {"body": self.body, "open_bytes": self.open_bytes}
        shown = {name: format_size(size) if size else "auto" for name, size in sizes.items()}
        return vars(self) | shown | {"tokens": self.tokens or "auto"}


def read_limits(section: Section) -> RequestLimits:
    section.allow([entry.name for entry in fields(RequestLimits)])
    section.expand()
    return RequestLimits(
        section.get("body", values.or_auto(parse_size), None),
        section.get("tokens", values.or_auto(values.whole(10**9)), None),
        section.get("sequences", values.whole(16_384), RequestLimits.sequences),
        section.get("open_requests", values.whole(10**6), RequestLimits.open_requests),
        section.get("open_bytes", values.or_auto(parse_size), None),
    )

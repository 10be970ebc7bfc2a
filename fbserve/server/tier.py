"""Naming the tier that a request really has. vLLM echoes it in Responses, and leaves it out of completions."""

import re

from fbserve.policy.settings import FLEX
from fbserve.server.errors import Message, Send
from fbserve.server.ticket import FAST, PRIORITY, SERVICE_TIER, Ticket

_COMPLETIONS = ("/v1/completions", "/v1/chat/completions")
_CHUNK = re.compile(rb'^data: \{(?="id")', re.MULTILINE)


def correction(ticket: Ticket) -> tuple[str, str] | None:
    """The field's value in vLLM's response and the true one, as JSON, where they differ."""
    used = {FLEX: FLEX, FAST: PRIORITY, PRIORITY: PRIORITY}.get(ticket.slo_class)
    if ticket.path in _COMPLETIONS:
        return ("null", f'"{used}"') if used else None
    asked = ticket.overrides.get(SERVICE_TIER, "auto")
    asked = PRIORITY if asked == FAST else asked
    used = used or (asked if asked in ("auto", ticket.slo_class) else "default")
    return (f'"{asked}"', f'"{used}"') if ticket.path == "/v1/responses" and used != asked else None


def naming_the_tier(send: Send, said: str, true: str) -> Send:
    """Text can't be taken for the field, since JSON escapes its quotes and line breaks."""
    held: list[Message] = []  # The start of a whole response, until its length is known.
    is_echo = said != "null"
    # In a response's metadata the same key may stand, but not before the response's status.
    old, new = ((f'"service_tier":{value}' + ',"status"' * is_echo).encode(errors="replace") for value in (said, true))

    async def named(message: Message) -> None:
        if b"content-length" in dict(message.get("headers", ())):
            held.append(message)
            return
        if body := message.get("body"):
            body = body.replace(old, new, 1)
            body = message["body"] = body if is_echo or new in body else _CHUNK.sub(b"data: {" + new + b",", body)
        if held:
            start = held.pop()
            others = [header for header in start["headers"] if header[0] != b"content-length"]
            await send({**start, "headers": [*others, (b"content-length", b"%d" % len(body or b""))]})
        await send(message)

    return named

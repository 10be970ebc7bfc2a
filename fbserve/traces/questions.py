"""What the reader asks where it is not sure. Each names the candidates, and the flag that settles it."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from fbserve.traces.cells import is_count, shown
from fbserve.traces.names import has_any

_MOST_SHOWN = 40
_HINTS = {
    "prompt": "prompt input request context prefill in asked",
    "output": "output completion generated response decode out answer",
}
_NO_COUNTS = "time at ms second id idx index statu code cost price latency duration"
SUMS = "Sums don't show a request's size or its time. Export one row for each request."


def listed(fields: Sequence[str]) -> str:
    leaves = [field for field in fields if not any(other.startswith(f"{field}.") for other in fields[:500])]
    return ", ".join(map(shown, leaves[:_MOST_SHOWN])) + (", …" if len(leaves) > _MOST_SHOWN else "")


def flag(**roles: Sequence[str]) -> str:
    return "--columns " + shlex.quote(",".join(f"{role}={'+'.join(map(shown, f))}" for role, f in roles.items()))


def candidates(role: str, examples: Mapping[str, Sequence[Any]]) -> list[str]:
    """The fields that hold whole numbers and have a word of that length's. Those that speak of tokens come first."""
    counts = [field for field, values in examples.items() if all(map(is_count, values))]
    found = [field for field in counts if has_any(field, _HINTS[role]) and not has_any(field, _NO_COUNTS)]
    return sorted(found, key=lambda field: (not has_any(field, "token"), has_any(field, "cache cached")))


def which_lengths(examples: Mapping[str, Sequence[Any]]) -> str:
    fields = f"with the fields: {listed(list(examples)) or 'none'}."
    prompts, outputs = (candidates(role, examples) for role in _HINTS)
    if not (prompts and outputs):
        fix = "Name them with --columns, as in time=A,prompt=B,output=C. Conversations need a session and a pause."
        return f"unknown layout, {fields} {fix}"
    parts = [field for field in prompts[1:] if has_any(field, "cache cached") and has_any(prompts[0], "uncached")]
    problem = "unknown layout" if has_any(prompts[0], "token") else "no token counts"
    return (
        f"{problem}, {fields} None is sure to count all of one request's tokens. The prompt could be "
        f"{listed(prompts)}, and the output {listed(outputs)}. If they count no bytes, characters or sums, give "
        f"{flag(prompt=[prompts[0], *parts], output=outputs[:1])}, with a + for any part that is counted apart."
    )


def which_time(fields: Sequence[str]) -> str:
    return (
        f"no field is sure to say when a request arrived. It could be {listed(fields)}. "
        f"Give {flag(time=fields[:1])}, or {flag(time=[])} for arrivals at random."
    )


def which_of_two(role: str, first: str, second: str) -> str:
    return f"the {role} could be {shown(first)} or {shown(second)}, which differ. Give {flag(**{role: [first]})} or so."


def is_it_a_sum(field: str, count: int) -> str:
    problem = f"the row is a sum of {count:,} requests, by {shown(field)}."
    return f"{problem} {SUMS} If that field means something else, give {flag(requests=[])}."


def are_they_sums(times: Sequence[str]) -> str:
    problem = "every time is a whole minute, so the rows look like sums over periods."
    return f"{problem} {SUMS} If each is one, give {flag(time=times)}."


def is_the_cache_beside(prompt: str, parts: Sequence[str]) -> str:
    return (
        f"nothing tells whether {shown(prompt)} counts the tokens of {listed(parts)}. "
        f"Give {flag(prompt=[prompt])} if it does, or else {flag(prompt=[prompt, *parts])}."
    )


def what_is_missing(total: str, prompt: str, output: str) -> str:
    return (
        f"{shown(total)} is not the sum of {shown(prompt)} and {shown(output)}, so they may leave some tokens out. "
        f"Name all the parts, as in {flag(prompt=[prompt], output=[output, 'MORE'])}, "
        f"or give {flag(total=[])} if the total means something else."
    )

"""What a client, and the operator, are told of a refusal for load."""

import random
from functools import cache

from fbserve.policy.settings import Settings
from fbserve.runtime.logs import log
from fbserve.server.errors import HttpError, Refused
from fbserve.units import format_duration, format_size


def _jittered(seconds: float) -> float:
    """The SDKs sleep for just as long as they are told, so a refused burst would come back as one."""
    return seconds * random.uniform(1, 2)


@cache
def _tell_the_operator_once(cause: str, fix: str) -> None:
    log.warning("refusing requests, since %s. %s. From now on only status and the metrics count them", cause, fix)


def overloaded(slo_class: str, settings: Settings, when: Refused, retry_after: float) -> HttpError:
    """`settings` are the class's."""
    if settings.overload == "reject":
        setting, problem = "overload: reject", "can't answer this request on time"
    else:
        setting = f"max_wait: {format_duration(settings.max_wait)}"
        problem = f"{'did' if when is Refused.MAX_WAIT else 'would'} not begin this request soon enough"
    cause = f"the class '{slo_class}' has '{setting}'"
    _tell_the_operator_once(cause, "To answer them all, set 'overload: defer' and 'max_wait: none'")
    return HttpError(
        429, f"The server is overloaded and {problem}, and {cause}. Retry later.", _jittered(retry_after), when
    )


def too_many_open(limit: int, retry_after: float) -> HttpError:
    cause = f"an API server holds at most {limit:,} open ones, and a tenant half of those that the others leave"
    _tell_the_operator_once(cause, "Add ranks, or raise 'limits.open_requests'")
    message = f"There are too many requests: {cause} (limits.open_requests). Retry later."
    return HttpError(503, message, _jittered(retry_after), Refused.QUEUE_CAP)


def out_of_memory(limit: int, retry_after: float) -> HttpError:
    cause = f"an API server holds at most {format_size(limit)} of requests, and a tenant half of what the others leave"
    _tell_the_operator_once(cause, "Add API servers, or raise 'limits.open_bytes'")
    message = f"The open requests are too large: {cause} (limits.open_bytes). Retry later."
    return HttpError(503, message, _jittered(retry_after), Refused.QUEUE_CAP)

"""Where vLLM keeps something under a key that a client can guess or choose, the key becomes its tenant's own."""

import asyncio
from collections.abc import Callable, Mapping
from contextvars import copy_context
from functools import partial
from typing import Any

from vllm.multimodal.processing.inputs import ProcessorInputs

from fbserve.server.privacy import Owned, private
from fbserve.server.ticket import current_ticket

_STORES = ("response_store", "msg_store", "event_store")


class _Tasks(Owned["asyncio.Task[None]"]):
    """vLLM would leave a background response queued for ever if its task failed."""

    def __init__(self, responses: Mapping[str, Any]) -> None:
        super().__init__()
        self._responses = responses

    def __setitem__(self, key: str, task: "asyncio.Task[None]") -> None:
        super().__setitem__(key, task)
        task.add_done_callback(partial(self._ended, self._responses[key]))

    def _ended(self, response: Any, task: "asyncio.Task[None]") -> None:
        if not task.cancelled() and task.exception():
            response.status = "failed"


def keep_responses_apart(responses: Any) -> None:
    for name in _STORES:
        assert getattr(responses, name) == {}
        setattr(responses, name, Owned())
    responses.background_tasks = _Tasks(responses.response_store)


def _in_context(submit: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return submit(copy_context().run, *args, **kwargs)


def keep_media_apart(renderer: Any) -> None:
    """An image or a sound is cached by its hash, or by any `uuid` that its client gave it. That is done in a thread."""
    for executor in (renderer._executor, renderer._mm_executor):
        executor.submit = partial(_in_context, executor.submit)
    common = ProcessorInputs.get_mm_hashes

    def own(inputs: ProcessorInputs, *args: Any, **kwargs: Any) -> Any:
        hashes, ticket = common(inputs, *args, **kwargs), current_ticket.get()
        if not ticket or (cache := ticket.caller.cache) is None:
            return hashes
        return {modality: [private(each, cache) for each in keys] for modality, keys in hashes.items()}

    ProcessorInputs.get_mm_hashes = own

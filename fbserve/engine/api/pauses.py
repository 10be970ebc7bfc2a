"""Keeping track of pauses, since a paused engine sends nothing, just like a hung one."""

from collections.abc import Awaitable
from typing import Any

from vllm.v1.engine.async_llm import AsyncLLM

from fbserve.server.peers import Paused
from fbserve.server.state import ServerState


class PauseAwareClient(AsyncLLM):
    _server_state: ServerState

    def _note(self, paused: bool) -> None:
        self._server_state.peers.tell_all(Paused(paused))

    async def pause_generation(self, *args: Any, **kwargs: Any) -> None:
        if kwargs.get("mode") != "wait":  # which first waits for running requests, and they may hang
            self._note(True)  # before the aborts come, or they would look like an engine that shuts down
        await self._then_note_pause(super().pause_generation(*args, **kwargs))

    async def resume_generation(self) -> None:
        self._note(False)  # first, since an engine that hung meanwhile won't answer
        await self._then_note_pause(super().resume_generation())

    async def sleep(self, *args: Any, **kwargs: Any) -> None:
        self._note(True)  # first, since moving the weights out takes long
        await self._then_note_pause(super().sleep(*args, **kwargs))

    async def wake_up(self, *args: Any, **kwargs: Any) -> Any:
        return await self._then_note_pause(super().wake_up(*args, **kwargs))

    async def _then_note_pause(self, call: Awaitable[Any]) -> Any:
        """The call may fail, or wake only a part, so the engines are asked."""
        try:
            return await call
        finally:
            self._note(await self.is_paused())

"""Keeping track of pauses, since a paused engine sends nothing, just like a hung one."""

from collections.abc import Awaitable
from typing import Any

from vllm.v1.engine.async_llm import AsyncLLM

from fbserve.server.board import Board


class PauseAwareClient(AsyncLLM):
    _board: Board

    async def pause_generation(self, *args: Any, **kwargs: Any) -> None:
        await super().pause_generation(*args, **kwargs)  # which may first wait for running requests, and they may hang
        self._board.paused = True

    async def resume_generation(self) -> None:
        self._board.paused = False  # first, since an engine that hung meanwhile won't answer
        await self._then_note_pause(super().resume_generation())

    async def sleep(self, *args: Any, **kwargs: Any) -> None:
        self._board.paused = True  # first, since moving the weights out takes long
        await self._then_note_pause(super().sleep(*args, **kwargs))

    async def wake_up(self, *args: Any, **kwargs: Any) -> Any:
        return await self._then_note_pause(super().wake_up(*args, **kwargs))

    async def _then_note_pause(self, call: Awaitable[Any]) -> Any:
        """The call may fail, or wake only a part, so the engines are asked."""
        try:
            return await call
        finally:
            self._board.paused = await self.is_paused()

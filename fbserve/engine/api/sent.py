"""What we keep of a sequence beside vLLM's own state, and so just as long."""

from dataclasses import dataclass

from fbserve.engine.protocols import OpenRequest, OutgoingRequest
from fbserve.runtime.wire import Tag
from fbserve.server.entry import Entry
from fbserve.server.ticket import Ticket


@dataclass(slots=True)
class Sent:
    request: OutgoingRequest | None  # as first sent. None where no other rank could take it
    ticket: Ticket | None
    entry: Entry | None
    tag: Tag | None
    may_bundle: bool
    logprobs: int  # that each token brings
    losses: int = 0  # engines that went down with it

    def keep_with(self, state: OpenRequest) -> None:
        vars(state)["fbserve"] = self


def sent_of(state: OpenRequest | None) -> Sent | None:
    return getattr(state, "fbserve", None)

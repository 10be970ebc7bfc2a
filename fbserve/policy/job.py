"""A request as the policy sees it, and its deadlines. It carries no output length, true or asked for."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from math import inf

from fbserve.policy.debts import OTHER, price_of
from fbserve.policy.settings import DEFAULT_CLASS, PATIENCE
from fbserve.policy.step_model import StepModel
from fbserve.policy.targets import Missed, token_deadline

LONG_PROMPT_STRETCH = 1.5
# Tokens are planned this share of a TPOT ahead of their deadlines, for their way from the engine to the client.
CUSHION = 0.6
LEAST_LOAN = 5.0  # seconds for which a stream must be able to spare its blocks. For less, the recomputation is a waste
YIELD_WEIGHT = 0.1  # of the latest decode: more follows a change of text sooner, and less is steadier
_ABOVE_ANY_DEBT = 64


class Miss(StrEnum):
    """Why a request was not on time."""

    TOO_LONG = "too_long"
    BURST = "burst"
    MISPREDICTED = "mispredicted"
    KV_FULL = "kv_full"
    CROWDED = "too_many_streams"
    PAUSED = Missed.PAUSE.value
    OUTSIDE = "outside_engine"


@dataclass(slots=True, eq=False)
class Job:
    id: str
    arrival: float
    ttft: float
    tpot: float
    pending: int  # tokens that a step could compute now: the rest of the prompt, or one plus any drafts
    context: int = 0  # tokens computed, in flight or found in the prefix cache
    priority: int = 0  # lower goes first
    committed: bool = False  # never refused, since its client has had, or was promised, an answer

    # Its class's overload settings, as they were when it came.
    defers: bool = True
    gives_way: bool = True
    patience: float = PATIENCE

    due: float = 0.0  # the paper's request_ddl: the deadline of the next token not yet in flight
    anchor: float | None = None  # token j is due at anchor + tpot·j; None until the first token is in flight
    work: float = 0.0  # seconds of prefill left
    order: tuple[float, float, int] = (0, 0.0, 0)
    resident: bool = False  # holds a sequence slot and KV blocks
    streaming: bool = False  # resident, and past its prefill
    needs_kv: int = 0  # free KV blocks to wait for, where the engine found our count too low
    blocked: bool = False  # the engine can't work on it in this step
    pinned: bool = False  # a step in flight holds its blocks, so preempting it now would free none
    deferred_at: float | None = None
    too_long: bool = False
    short_of_kv: bool = False

    others_bear: float = -inf  # in lockstep: until when the other ranks could wait for a step, as of its arrival
    adapter: int = 0  # of LoRA
    to_load: int = 0  # the part of `context` that a KV connector has yet to bring, which takes blocks but no prefill
    loads_first: bool = False  # that load runs between steps, and the prefill can only follow it
    drafts: float = 0.0  # what speculation has been adding to each of its decodes
    step_yield: float = 1.0  # the tokens that each has been giving

    label: str = DEFAULT_CLASS
    idle_hit: int = 0  # the part of `context` that lies in blocks which no one holds, and so count as free
    shared: int = 0  # the part that other requests held when it started
    began_at: int = 0  # its context at its first token
    stage: int = 0  # how far its answer had got when `Lifetimes` last heard of it
    late: bool = False  # it has missed a deadline, or is sure to
    outgrown: bool = False  # it is so large that it gives way, though it may yet be on time
    overdue: bool = False  # late, but firm again: it gave way for `max_wait`, or is too long to compute twice
    crowded: bool = False  # it sat a step out because the streams alone overfilled it
    started_at: float = 0.0  # when it last took its blocks
    marks: Sequence[Hashable] = ()  # see `conversations.mark_depths`
    warm: bool = False  # it continues a conversation that is still cached

    tenant: str = OTHER
    debt: float = 0.0  # its tenant's: the coordinator's figure on arrival, and then the rank's, with its surcharge
    price: float = 1.0
    over: bool = False  # its tenant is over its share
    tallied: bool = False  # as a miss
    billed: int = 0  # the context up to which its tenant has been charged

    def owes(self, debt: float, over: bool) -> None:
        self.debt, self.price, self.over = debt, price_of(debt), over

    @property
    def precedence(self) -> float:
        """Lower goes first: by priority, and then by whole seconds of debt."""
        return self.priority + int(self.debt) / _ABOVE_ANY_DEBT

    def decoded(self, drafts: float, tokens: float) -> None:
        """Learn from a decode that checked `drafts` and gave `tokens`."""
        self.drafts += YIELD_WEIGHT * (drafts - self.drafts)
        self.step_yield += YIELD_WEIGHT * (tokens - self.step_yield)

    @property
    def own_tokens(self) -> int:
        """Those whose blocks it shares with no other request, once its pending tokens are in."""
        return self.context + self.pending - self.shared

    @property
    def answered(self) -> int:
        return 0 if self.anchor is None else self.context + self.pending - self.began_at

    def resume_by(self, work: float) -> float:
        """When a paused stream must queue again, to have `work` recomputed before its next token is due."""
        return self.due - self.ttft - 2 * work

    def lends(self, now: float, model: StepModel) -> bool:
        """Whether a stream is so far ahead that it could give up its blocks for a while, and still be on time."""
        if self.anchor is None or self.due - now <= LEAST_LOAN:
            return False
        return self.resume_by(model.chunk_time(self.context + self.pending)) - now > LEAST_LOAN

    def cause_of_miss(self, first_token_late: bool) -> Miss:
        if self.too_long:
            return Miss.TOO_LONG
        if self.short_of_kv:
            return Miss.KV_FULL
        if first_token_late:
            return Miss.BURST
        return Miss.CROWDED if self.crowded else Miss.MISPREDICTED


def ttft_allowance(ttft: float, work: float, model: StepModel) -> float:
    """The TTFT to schedule against: a prompt too long for an idle rank gets one in proportion to its work."""
    alone = model.a + work
    return ttft if alone <= ttft else LONG_PROMPT_STRETCH * alone


def token_ddl(anchor: float, tpot: float, index: int) -> float:
    """When the engine aims to have a stream's token `index` out, the first being 0."""
    return token_deadline(anchor, tpot, index) - CUSHION * tpot


def token_anchor(job: Job, first_token: float, printed_rule: bool) -> float:
    """The time from which token deadlines count. The paper's printed rule ignores when the first token came."""
    return job.arrival + job.ttft if printed_rule else first_token

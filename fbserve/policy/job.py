"""A request as the policy sees it. It carries no output length, true or asked for."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from enum import Enum, IntEnum, StrEnum, auto
from math import inf

from fbserve.policy import tuning
from fbserve.policy.debts import OTHER
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.settings import DEFAULT_CLASS
from fbserve.policy.targets import Missed, is_flex


class Phase(Enum):
    """Where a job is. In `PREFILL` and `DECODE` it holds a sequence slot and KV blocks."""

    WAITING = auto()
    PREFILL = auto()
    DECODE = auto()
    PREEMPTED = auto()
    ENDED = auto()


class Tier(IntEnum):
    """What a job is owed. A higher tier gives way to a lower one."""

    ON_TIME = auto()  # Its deadlines are protected.
    OVERDUE = auto()  # It has been late for so long that it is served in turn, with a floor of the device.
    LATE = auto()  # It has missed a deadline or was shed, and gets what on-time work leaves.
    BACKGROUND = auto()  # It has no deadline, or one that is still far away, and gets what all others leave.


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
    # What the client asked for.
    id: str
    arrival: float
    ttft: float
    tpot: float
    pause: float
    pending: int  # The tokens that a step could compute now: the rest of the prompt, or one plus any drafts.
    streamed: bool = True
    ttft_per_uncached: float = 0.0  # Added to `ttft` for each token that is `pending` on arrival.
    priority: int = 0  # Lower goes first.
    slo_class: str = DEFAULT_CLASS
    tenant: str = OTHER
    debt: float = 0.0  # What its tenant owed over all ranks when it was routed.
    committed: bool = False  # Its client has had, or was promised, an answer, so it is never refused.
    flex: bool = field(init=False)  # It has no deadline, and so stays in the background.

    # Only `Jobs` changes these.
    phase: Phase = Phase.WAITING
    tier: Tier = Tier.ON_TIME
    cause: Miss = Miss.BURST  # What holds it back. Once the job is late, this stays as it is.
    sheddable: bool = True  # It may lose its place in the queue. Under `overload: queue` it keeps it.
    paced: bool = True  # Its TPOT is being kept. A stream that was shed is owed only its pause.
    max_wait: float = inf
    deadline: float = 0.0  # When its TTFT or TPOT wants the next token that is not yet in flight.
    due: float = 0.0  # When the scheduler aims to have that token out. For a stream this also keeps the pause.
    first_token: float | None = None  # Token j has its deadline j TPOTs later. None until the first is in flight.
    last_token: float = 0.0  # When its latest token was expected out.
    work: float = 0.0  # The seconds of prefill that are left.
    began_at: int = 0  # Its context at its first token.
    was_preempted: bool = False

    # What the engine knows of it.
    context: int = 0  # The tokens that are computed, in flight or found in the prefix cache.
    evictable: int = 0  # The part of `context` that lies in blocks which no one holds, and which count as free.
    shared: int = 0  # The part of `context` that other requests held when it started.
    to_load: int = 0  # The part of `context` that a KV connector has yet to bring. It takes blocks but no prefill.
    loads_first: bool = False  # That load runs between steps, and the prefill can only follow it.
    prefix_hashes: Sequence[Hashable] = ()  # See `conversations.hash_depths`.
    adapter: int = 0  # Its LoRA adapter, if any.
    drafts: float = 0.0  # The tokens that speculation has been adding to each of its decodes.
    step_yield: float = 1.0  # The tokens that each of its decodes has been giving.
    blocked: bool = False  # The engine can't work on it in this step.
    pinned: bool = False  # A step in flight holds its blocks, so preempting it now would free none.
    needs_kv: int = 0  # The free blocks to wait for, where the engine found our count too low.

    # How far the tenants' bill and the table of output lengths have followed it.
    billed: int = 0
    stage: int = 0

    def __post_init__(self) -> None:
        self.flex = is_flex(self.ttft)

    @property
    def resident(self) -> bool:
        return self.phase is Phase.DECODE or self.phase is Phase.PREFILL

    @property
    def watched(self) -> bool:
        """Whether a client would see it stop."""
        return self.streamed and self.first_token is not None

    @property
    def expendable(self) -> bool:
        """Whether it can be preempted at any time with no client seeing it, so that its room counts as free."""
        return self.tier is Tier.BACKGROUND and not self.streamed

    @property
    def late(self) -> bool:
        return self.tier is Tier.LATE or self.tier is Tier.OVERDUE

    @property
    def tokens(self) -> int:
        """Its whole context, once the pending tokens are in."""
        return self.context + self.pending

    @property
    def answered(self) -> int:
        """The tokens of its answer so far, with any that is in flight."""
        return 0 if self.first_token is None else self.context + self.pending - self.began_at

    @property
    def period(self) -> float:
        """How often it needs a decode, in the long run."""
        return self.tpot * self.step_yield if self.paced else self.pause

    def decode_seconds(self, model: StepModel, growth: float = 0.0) -> float:
        """What one of its decodes adds to a step, once it has grown by `growth` tokens."""
        return model.b * (1 + self.drafts) + model.c * (self.context + self.pending + growth)

    def decoded(self, drafts: float, tokens: float) -> None:
        """Learn from a decode that checked `drafts` and gave `tokens`."""
        self.drafts += tuning.YIELD_WEIGHT * (drafts - self.drafts)
        self.step_yield += tuning.YIELD_WEIGHT * (tokens - self.step_yield)


def ttft_allowance(ttft: float, work: float, model: StepModel) -> float:
    """A prompt that is too long for its TTFT even on an idle rank is allowed a time in proportion to its work."""
    alone = model.a + work
    return ttft if alone <= ttft else tuning.LONG_PROMPT_STRETCH * alone

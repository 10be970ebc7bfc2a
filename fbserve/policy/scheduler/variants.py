"""The paper's scheduler and its two ablations, as departures from ours."""

from typing import NamedTuple


class Variant(NamedTuple):
    printed_deadlines: bool = False  # Token j is due at arrival + ttft + tpot·j, whenever the first token came.
    caps_pauses: bool = True
    forecasts: bool = True  # A request is weighed by what it will become, and not only by its prompt.
    counts_context: bool = True  # Without this, a step's time is told from its tokens alone.
    lends_slack: bool = True  # Without this, every step has the same number of tokens.


VARIANTS = {
    "fair": Variant(),
    "paper": Variant(printed_deadlines=True, caps_pauses=False, forecasts=False),
    "token-budget": Variant(counts_context=False),
    "fixed-batch": Variant(counts_context=False, lends_slack=False),
}

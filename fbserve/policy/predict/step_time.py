"""How long a step takes."""

import math
from typing import NamedTuple


class Shape(NamedTuple):
    """The size of a step. `context` counts the new tokens too, since attention reads them."""

    new_tokens: int
    context: int
    pairs: float = 0.0  # query-key pairs in prefill chunks


def attention_pairs(tokens: int, context: int) -> float:
    return tokens * (context + tokens / 2)


class StepModel(NamedTuple):
    """The paper's `a + b·new_tokens + c·context`, plus `d·pairs` where that predicts better."""

    a: float
    b: float
    c: float
    d: float = 0.0

    def batch_time(self, shape: Shape) -> float:
        return self.a + self.b * shape.new_tokens + self.c * shape.context + self.d * shape.pairs

    def chunk_time(self, tokens: int, context: int = 0) -> float:
        """What a prefill chunk adds to a step, after `context` tokens already computed."""
        return (self.b + self.c) * tokens + self.c * context + self.d * attention_pairs(tokens, context)

    def tokens_within(self, seconds: float, context: int = 0) -> int:
        """The largest chunk whose `chunk_time` is at most `seconds`."""
        seconds -= self.c * context
        if seconds <= 0:
            return 0
        linear = max(self.b + self.c + self.d * context, 1e-12)
        return int(2 * seconds / (linear + math.sqrt(linear * linear + 2 * self.d * seconds)) + 1e-9)

    def left_of(self, tpot: float) -> float:
        """The share of time that steps of one TPOT leave for work. It is never taken for less than a tenth."""
        return max(1 - self.a / tpot, 0.1)

    def tokens_only(self, usual_context: float) -> "StepModel":
        """The paper's strawman, which takes every step's context to be the usual one."""
        return StepModel(self.a + self.c * usual_context, self.b, 0.0)

    def in_ms(self) -> dict[str, float]:
        return {f"{name}_ms": float(f"{value * 1e3:.4g}") for name, value in self._asdict().items()}

    @classmethod
    def from_ms(cls, values: dict[str, float]) -> "StepModel":
        return cls(*(values.get(f"{name}_ms", 0.0) / 1e3 for name in cls._fields))

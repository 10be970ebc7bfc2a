"""The sizes for which vLLM captures CUDA graphs. A step is padded to the next of them."""

from functools import cache

_USUAL = (1, 2, 4, *range(8, 256, 8), *range(256, 513, 16))
# Once graphs are wider than usual, there are fewer of them for small steps with a prefill.
_WIDE = (
    *(1, 2, 4, *range(8, 64, 8)),
    *(size for low in (64, 128, 256, 512) for size in range(low, 2 * low, low // 4)),
    *range(1024, 7424, 256),
    *range(7680, 1 << 17, 512),
)


@cache
def graph_sizes(widest: int, has_prefill: bool) -> tuple[int, ...]:
    """In ascending order. The `widest` is always among them."""
    if widest <= _USUAL[-1]:
        sizes = _USUAL
    else:
        sizes = _WIDE if has_prefill else (*_USUAL, *(size for size in _WIDE if size > _USUAL[-1]))
    return (*(size for size in sizes if size < widest), widest)

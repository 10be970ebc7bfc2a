"""Tables of what tenants get."""

from benchmarks import tenants
from benchmarks.store import Store
from benchmarks.tables.common import table

_KINDS = {"short": "short prompts", "giants": "giants", "long": "long outputs", "chat": "chat"}


def floods(store: Store) -> str:
    rows = [
        [
            f"`{spec.device}`",
            _KINDS[spec.trace].capitalize(),
            each["requests"],
            f"{each['alone']['smooth']:.1%} / {each['beside']['smooth']:.1%}",
        ]
        for spec, each in store.finished(tenants.FLOODS).items()
    ]
    return table("Device | Flood | Modest requests | On time: alone / beside it", rows)


def weights(store: Store) -> str:
    rows = [
        [*(_KINDS[kind].capitalize() for kind in spec.trace.split("-")), f"{each['ratio']:.2f}"]
        for spec, each in store.finished(tenants.WEIGHTS).items()
    ]
    return table("Weight 3 sends | Weight 1 sends | Ratio of device time", rows)


def equals(store: Store) -> str:
    rows = [
        [f"`{spec.device}`", *map("{:.1%}".format, each.values())]
        for spec, each in store.finished(tenants.EQUALS).items()
    ]
    return table("On time | No tenants | 2 | 10 | 1,000", rows)

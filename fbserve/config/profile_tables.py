"""The tables of a profile, as its file has them."""

import re
from typing import Any

from fbserve.config import values
from fbserve.config.document import Section
from fbserve.device.experts import Layout
from fbserve.device.tables import Curve, Grid, StepTables

_STEP_AXES = {
    "tokens": ("tokens",),
    "head": ("sequences",),
    "decode": ("batch", "context"),
    "prefill": ("chunk", "prior"),
    "decode_mixed": ("batch", "context"),
}
_LAYOUT_AXES = {"experts": ("tokens",), "exchange": ("tokens",)}
_AXES = _STEP_AXES | _LAYOUT_AXES


def _table(tables: Section, name: str) -> Any:
    axes = _AXES[name]
    table = tables.section(name, f"{{{': […], '.join(axes)}: […], ms: […]}}")
    table.allow((*axes, "ms"))
    points = [table.require(axis, values.ascending, "[1, 2, 4]") for axis in axes]
    # No step may take no time at all.
    times = values.list_of(values.positive if name == "tokens" else values.non_negative, len(points[-1]), axes[-1])
    if len(axes) == 1:
        return Curve(points[0], table.require("ms", times, "[5.1, 5.2, 5.4]"))
    rows = values.list_of(times, len(points[0]), axes[0])
    return Grid(points[0], points[1], table.require("ms", rows, "[[0.4, 0.5], [0.5, 0.7]]"))


def read_tables(tables: Section) -> StepTables:
    tables.allow(_STEP_AXES)
    given = [name for name in _STEP_AXES if name != "decode_mixed" or name in tables.values]
    return StepTables(*(_table(tables, name) for name in given))


def read_layouts(layouts: Section) -> tuple[Layout, ...]:
    found = []
    for name in layouts.values:
        if not (parts := re.fullmatch(r"dp([1-9]\d{0,3})(_ep)?", name)):
            raise layouts.error(name, "is no layout. Write dp and the ranks, and _ep for expert parallelism: dp4_ep.")
        layout = layouts.section(name, "{kv_tokens: 340000, experts: {…}, exchange: {…}}")
        layout.allow(("kv_tokens", *_LAYOUT_AXES))
        kv_tokens = layout.require("kv_tokens", values.whole(10**12), "340000")
        found.append(Layout(int(parts[1]), bool(parts[2]), kv_tokens, *(_table(layout, key) for key in _LAYOUT_AXES)))
    return tuple(found)


def _plain(value: Any) -> Any:
    return [_plain(item) for item in value] if isinstance(value, tuple) else int(value) if value % 1 == 0 else value


def _as_data(source: StepTables | Layout, names: dict[str, Any]) -> dict[str, Any]:
    given = {name: table for name in names if (table := getattr(source, name))}
    return {name: dict(zip((*_AXES[name], "ms"), _plain(table), strict=True)) for name, table in given.items()}


def tables_as_data(tables: StepTables) -> dict[str, Any]:
    return _as_data(tables, _STEP_AXES)


def layouts_as_data(layouts: tuple[Layout, ...]) -> dict[str, Any]:
    return {each.name: {"kv_tokens": each.kv_tokens, **_as_data(each, _LAYOUT_AXES)} for each in layouts}

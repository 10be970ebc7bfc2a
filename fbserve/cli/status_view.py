"""The status table."""

from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from fbserve.errors import UserError
from fbserve.policy.targets import Targets
from fbserve.units import describe_targets, format_duration, format_size

_BAR = 8
_MOST_TENANTS = 12
_WORTH_SAYING = 0.005  # A share of the requests.
_HEALTHY = {"ok": "green", "paused": "yellow"}
_COLUMNS = "rank state budget · limit prefill decode defer slack KV on_time refused"


def is_healthy(status: dict[str, Any]) -> bool:
    return status["state"] == "ok" and all(rank["state"] in _HEALTHY for rank in status["ranks"])


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None else form.format(value)


def _bar(rank: dict[str, Any]) -> Text:
    if not rank["idle_budget_tokens"]:
        return Text()
    filled = min(_BAR, round(_BAR * rank["budget_tokens"] / rank["idle_budget_tokens"]))
    return Text("█" * filled + "░" * (_BAR - filled), "green" if filled > _BAR / 4 else "red")


def _pauses(*processes: dict[str, float]) -> str:
    count = sum(stats.get(reason, 0) for stats in processes for reason in ("idle", "forced", "automatic"))
    return f"{count:.0f}, longest {max(stats.get('longest', 0) for stats in processes) * 1e3:.0f}ms"


def _classes(classes: dict[str, Any]) -> RenderableType:
    if len(classes) < 2:
        return Group()
    table = Table("class", "targets", box=None, pad_edge=False)
    for name in ("requests", "on time", "refused"):
        table.add_column(name, justify="right")
    for name, own in classes.items():
        recent = own["recent"]
        figures = f"{recent['requests']:,}", _shown(recent["attainment"], "{:.0%}"), f"{recent['refused']:,}"
        table.add_row(Text(name), describe_targets(Targets.from_ms(own)), *figures)
    return Group(Text(), table)


def _too_long(classes: dict[str, Any]) -> list[Text]:
    return [
        Text(
            f"\n{long['requests'] / max(own['recent']['requests'], 1):.0%} of class '{name}' can't be on time on any "
            f"schedule: their prompts take longer than its TTFT, as any of over {long['over_tokens']:,} tokens does. "
            f"Set 'ttft_per_1k_tokens: {format_duration(long['set_ttft_per_1k_tokens_ms'] / 1e3)}' for it.",
            "yellow",
        )
        for name, own in classes.items()
        if (long := own.get("too_long")) and long["requests"] >= _WORTH_SAYING * own["recent"]["requests"]
    ]


def _devices(ranks: list[dict[str, Any]]) -> RenderableType:
    table = Table(box=None, pad_edge=False)
    for name in ("rank", "device: on time", "late", "background", "idle", "background requests"):
        table.add_column(name, justify="right")
    for rank in ranks:
        if shares := rank.get("device"):
            table.add_row(str(rank["rank"]), *(f"{share:.0%}" for share in shares.values()), f"{rank['background']:,}")
    return Group(Text(), table) if table.rows else Group()


def _batches(batches: dict[str, Any] | None) -> list[Text]:
    if not (batches and (batches["stored_bytes"] or batches["paused"])):
        return []
    stored = f"{batches['stored_bytes'] / 1e6:,.0f}MB of {format_size(batches['max_bytes'])} stored"
    lines = [Text(f"\nBatches: {batches['running']:,} running, {batches['requests_left']:,} requests left, {stored}.")]
    return [*lines, Text(f"Batches are paused. {batches['paused']}", "red")] if batches["paused"] else lines


def _tenants(tenants: dict[str, Any]) -> RenderableType:
    """Those that have used the most in the last minute."""
    if not tenants:
        return Group()
    table = Table("tenant", box=None, pad_edge=False)
    for name in ("weight", "share", "on time", "refused", "prompt tokens", "cached", "output"):
        table.add_column(name, justify="right")
    for name in sorted(tenants, key=lambda name: -tenants[name]["share"])[:_MOST_TENANTS]:
        own, recent = tenants[name], tenants[name]["recent"]
        figures = (f"{own['weight']:g}", f"{own['share']:.0%}", _shown(recent["attainment"], "{:.0%}"))
        table.add_row(Text(name), *figures, *(f"{count:,}" for count in (recent["refused"], *own["tokens"].values())))
    more = len(tenants) - _MOST_TENANTS
    return Group(Text(), table, *[Text(f"and {more:,} more, which --json lists", "dim")] * (more > 0))


def render(status: dict[str, Any]) -> RenderableType:
    try:
        return _render(status)
    except KeyError as field:
        problem = f"The server's status has no field {field}, as it runs fbserve {status.get('version')}"
        raise UserError(f"{problem}. Ask with that release, or add --json.") from None


def _render(status: dict[str, Any]) -> RenderableType:
    load = Table(box=None, pad_edge=False)
    for name in _COLUMNS.split():
        load.add_column(name.replace("_", " ").strip("·"), justify="left" if name in ("state", "limit") else "right")
    models = Table("rank", "step ms: a, b, c", "error", "margin", "GC pauses", box=None, pad_edge=False)
    notes = _too_long(status["classes"])
    for rank in status["ranks"]:
        load.add_row(
            str(rank["rank"]),
            Text(rank["state"], _HEALTHY.get(rank["state"], "red")),
            _shown(rank["budget_tokens"], "{:,}"),
            _bar(rank),
            rank["limit"] or "-",
            *(str(rank[phase]) for phase in ("prefilling", "decoding", "deferred")),
            _shown(rank["min_slack_ms"], "{:.0f}ms"),
            f"{rank['kv_used']:.0%}",
            _shown(rank["recent"]["attainment"], "{:.0%}"),
            str(rank["recent"]["refused"]),
        )
        if step := rank["step_model"]:
            coefficients = ", ".join(f"{step[key]:.3g}" for key in ("a_ms", "b_ms", "c_ms"))
            error, margin = _shown(step["error"], "{:.1%}"), f"{step['margin'] - 1:.0%}"
            models.add_row(f"{rank['rank']:4}", coefficients, error, margin, _pauses(*rank["gc"].values()))
        if rank["policy_errors"]:
            notes.append(Text(f"Rank {rank['rank']}: {rank['policy_errors']} policy error(s); see the log.", "red"))
        if stuck := rank.get("stuck"):
            waits = f"a request has waited {stuck['seconds']:.0f}s for its {stuck['waits_for']}"
            notes.append(Text(f"Rank {rank['rank']}: {waits}. That ends at 'stall_timeout'.", "red"))
        if rank["restarts"]:
            notes.append(Text(f"Rank {rank['rank']}: restarted {rank['restarts']} time(s); see the log.", "yellow"))
    servers = status["api_servers"]
    if any(server["at_limit"] for server in servers):
        notes.append(
            Text("The API servers are the limit: they are out of CPU. Raise 'api_servers', or free cores.", "red")
        )
    cpu = ", ".join(f"{server['cpu']:.0%}" + " (bundling tokens)" * server["bundling"] for server in servers)
    targets = describe_targets(Targets.from_ms(status["targets"]))
    device = f" on an EMULATED {status['emulated']}" if status["emulated"] else ""
    title = (
        f"{status['model']}{device}: {status['state']}\n{targets}\n"
        f"Scheduler {status['scheduler']}, overload {status['overload']}, routing {status['routing']}\n"
    )
    footer = (
        "\nBudget is prompt tokens, bound by the limit. On time, refusals and shares cover a minute.\n"
        f"Load ratio {_shown(status['load_ratio'], '{:.2f}')}. "
        f"API servers: CPU {cpu}; GC pauses {_pauses(status['gc'])}."
    )
    steps = Group(Text(), models) if models.rows else Group()
    tables = load, _devices(status["ranks"]), steps, _classes(status["classes"]), _tenants(status["tenants"])
    return Group(Text(title), *tables, *_batches(status.get("batches")), *notes, Text(footer, "dim"))

"""What start-up tells the operator."""

import ipaddress
import json
import shlex
from collections.abc import Collection
from pathlib import Path

from fbserve.config.passthrough import override_warnings
from fbserve.config.schema import Config
from fbserve.policy.predict.graphs import Graphs
from fbserve.policy.predict.step_time import StepModel
from fbserve.units import describe_targets, format_duration

# A request to try, for the first of these tasks that the model has.
_EXAMPLES: dict[str, tuple[str, dict[str, object]]] = {
    "generate": ("/v1/chat/completions", {"messages": [{"role": "user", "content": "Hello"}], "max_tokens": 16}),
    "embed": ("/v1/embeddings", {"input": "Hello"}),
    "classify": ("/classify", {"input": "Hello"}),
}


def describe_model(model: StepModel, graphs: Graphs) -> str:
    ms = model.in_ms()
    attention = f" + {ms['d_ms']:g}·pairs" if model.d else ""
    parts = [f"{ms['a_ms']:g} + {ms['b_ms']:g}·new + {ms['c_ms']:g}·context{attention} ms"]
    if graphs.prefill:
        parts.append(f"{graphs.prefill * 1e3:.2g} ms more with a prefill")
    if graphs.launch:
        parts.append(f"at least {graphs.launch * 1e3:.3g} ms above {graphs.tokens:,} tokens")
    return ", ".join(parts)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_public(config: Config) -> bool:
    return not (config.api_key or is_loopback(config.host))


def config_warnings(config: Config) -> list[str]:
    warnings = [*config.origin.warnings, *(() if config.stock else override_warnings(config.vllm))]
    if config.tenants and config.stock:
        warnings.append("the stock scheduler keeps the tenants' keys and routes apart, but gives no shares")
    if is_public(config):
        address = f"{config.host}:{config.port}"
        warnings.append(f"anyone who can reach {address} can use the model. Set 'api_key', or 'host: 127.0.0.1'")
    return warnings


def target_warnings(config: Config, model: StepModel) -> list[str]:
    least = model.a * config.settings.stages
    return [
        f"the {kind} target of {format_duration(target)} for class '{name}' can't be met: "
        f"an empty step alone takes {least * 1e3:.1f}ms. Raise the target"
        for name, targets in config.settings.classes.items()
        for kind, target in (("TTFT", targets.ttft), ("TPOT", targets.tpot), ("pause", targets.pause))
        if target <= least
    ]


def banner(
    config: Config, served_name: str, profile: str, tasks: Collection[str] = ("generate",), batches: Path | None = None
) -> str:
    route, fields = next((example for task, example in _EXAMPLES.items() if task in tasks), ("/v1/models", {}))
    body = shlex.quote(json.dumps({"model": served_name, **fields}))
    key = ' -H "Authorization: Bearer $FBSERVE_API_KEY"' if config.api_key else ""
    targets = "; ".join(f"{name}: {describe_targets(own)}" for name, own in config.settings.classes.items())
    emulated = config.emulate and f"EMULATED {config.emulate.name}: timing only, and the text means nothing"
    rows = {
        "model": served_name,
        "device": emulated,
        "targets": targets,
        "policy": f"scheduler {config.scheduler}, overload {config.overload}, "
        f"max_wait {format_duration(config.max_wait)}, "
        f"{config.ranks} rank(s), routing {config.routing}",
        "tenants": len(config.tenants),
        "profile": profile,
        "log": config.request_log,
        "batches": batches,
        "try": f"curl {config.url}{route}{key}" + (f" -H 'Content-Type: application/json' -d {body}" if fields else ""),
    }
    return "\n".join([f"fbserve is ready at {config.url}", *(f"  {k:8} {v}" for k, v in rows.items() if v)])

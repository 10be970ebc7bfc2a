"""What start-up tells the operator."""

import ipaddress
import json
import shlex

from fbserve.config.schema import Config
from fbserve.policy.step_model import StepModel
from fbserve.units import format_duration


def describe_model(model: StepModel) -> str:
    ms = model.in_ms()
    attention = f" + {ms['d_ms']:g}·pairs" if model.d else ""
    return f"{ms['a_ms']:g} + {ms['b_ms']:g}·new + {ms['c_ms']:g}·context{attention} ms"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def config_warnings(config: Config) -> list[str]:
    if config.api_key or is_loopback(config.host):
        return []
    return [f"anyone who can reach {config.host}:{config.port} can use the model. Set 'api_key', or 'host: 127.0.0.1'"]


def target_warnings(config: Config, model: StepModel) -> list[str]:
    return [
        f"the {kind.upper()} target of {format_duration(target)} for class '{name}' can't be met: "
        f"an empty step alone takes {model.a * 1e3:.1f}ms. Raise the target"
        for name, targets in config.settings.classes.items()
        for kind, target in (("ttft", targets.ttft), ("tpot", targets.tpot))
        if target <= model.a
    ]


def banner(config: Config, served_name: str, profile: str) -> str:
    body = json.dumps({"model": served_name, "messages": [{"role": "user", "content": "Hello"}], "max_tokens": 16})
    key = ' -H "Authorization: Bearer $FBSERVE_API_KEY"' if config.api_key else ""
    targets = "; ".join(
        f"{name}: TTFT {format_duration(t.ttft)}, TPOT {format_duration(t.tpot)}"
        for name, t in config.settings.classes.items()
    )
    emulated = config.emulate and f"EMULATED {config.emulate.name}: timing only, and the text means nothing"
    rows = {
        "model": served_name,
        "device": emulated,
        "targets": targets,
        "policy": f"scheduler {config.scheduler}, overload {config.overload}, "
        f"{config.ranks} rank(s), routing {config.routing}",
        "profile": profile,
        "try": f"curl {config.url}/v1/chat/completions{key} -H 'Content-Type: application/json' -d {shlex.quote(body)}",
    }
    return "\n".join([f"fbserve is ready at {config.url}", *(f"  {k:8} {v}" for k, v in rows.items() if v)])

"""The config file."""

from dataclasses import dataclass, field, fields
from math import inf
from pathlib import Path
from typing import Any

from fbserve.config import passthrough, values
from fbserve.config.batches import BatchSettings, read_batches
from fbserve.config.classes import max_wait, read_classes, read_targets
from fbserve.config.device_options import DeviceOptions
from fbserve.config.document import Origin, Section, load_document
from fbserve.config.env import read_env
from fbserve.config.limits import RequestLimits, read_limits
from fbserve.config.profile import Profile, find_profile
from fbserve.config.tenants import Tenant, read_tenants
from fbserve.errors import UserError
from fbserve.policy.debts import OTHER
from fbserve.policy.settings import DEFAULT_CLASS, OVERLOADS, ROUTINGS, SCHEDULERS, Overload, Settings
from fbserve.policy.targets import NAMES, Targets
from fbserve.units import format_duration, parse_duration

MAX_RANKS = 1024
MAX_API_SERVERS = 64


@dataclass(frozen=True)
class Config:
    model: str
    host: str = "127.0.0.1"
    port: int = 8000
    api_key: str | None = field(default=None, repr=False)
    slo: Targets = field(default_factory=Targets)
    classes: dict[str, Targets] = field(default_factory=dict)
    scheduler: str = "fair"
    overload: str = "defer"
    max_wait: float = inf
    ranks: int = 1
    routing: str = "pab"
    profile: Profile | None = None  # None is `auto`
    emulate: Profile | None = None
    gc: str = "idle"
    drain_timeout: float = 30.0
    stall_timeout: float = 60.0
    vllm: dict[str, Any] = field(default_factory=dict, repr=False)
    api_servers: int | None = None  # None is `auto`
    rank_failure: str = "restart"
    tenants: dict[str, Tenant] = field(default_factory=dict)
    env: dict[str, str] = field(default_factory=dict, repr=False)
    request_log: Path | None = None
    limits: RequestLimits = field(default_factory=RequestLimits)
    batches: BatchSettings | None = field(default_factory=BatchSettings)  # None is `off`
    overloads: dict[str, Overload] = field(default_factory=dict)  # from `classes`
    origin: Origin = field(default_factory=Origin, compare=False, repr=False)

    @property
    def stock(self) -> bool:
        return self.scheduler == "vllm"

    @property
    def uses_ray(self) -> bool:
        return "ray" in (self.vllm.get("data_parallel_backend"), self.vllm.get("distributed_executor_backend"))

    @property
    def settings(self) -> Settings:
        fixed = self.vllm.get("max_num_batched_tokens")
        return Settings(
            classes={DEFAULT_CLASS: self.slo, **self.classes},
            scheduler=self.scheduler,
            overload=self.overload,
            max_wait=self.max_wait,
            fixed_tokens=fixed if isinstance(fixed, int) else None,
            stages=self.count("pipeline_parallel_size"),
            weights={name: each.weight for name, each in self.tenants.items()} | {OTHER: 1.0} if self.tenants else {},
            overloads=self.overloads,
        )

    @property
    def device_options(self) -> DeviceOptions:
        return DeviceOptions(self.vllm, self.origin)

    @property
    def device(self) -> Profile | None:
        """The emulated one, with the graphs and the KV cache that the options leave it."""
        return self.emulate and self.device_options.applied_to(self.emulate)

    def has_experts(self, profile: Profile) -> bool:
        """Whether vLLM takes the model for a mixture of experts, whose ranks step together."""
        count = self.device_options.expert_count
        return profile.looks_like_experts if count is None else count > 0

    def is_expert_parallel(self, profile: Profile) -> bool:
        """The model of an emulated device is a stand-in, so there the profile's own layout is the default."""
        return self.device_options.is_on("enable_expert_parallel", bool(self.emulate) and profile.expert_parallel)

    def count(self, option: str) -> int:
        """One of vLLM's sizes that default to 1. A bad value counts as that, until vLLM's parser names it."""
        text = str(self.vllm.get(option, 1)).strip()
        return max(int(text[:9]), 1) if text.isdecimal() else 1

    @property
    def url(self) -> str:
        """Where a client on this machine finds the server."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        scheme = "https" if self.vllm.get("ssl_certfile") else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{self.port}"

    def resolved(self) -> dict[str, Any]:
        """Every setting in the file's own terms, without secrets."""

        def plain(value: Any) -> Any:
            if isinstance(value, Targets):
                usual = Targets(value.ttft, value.tpot)
                chosen = (name for name in NAMES[2:] if getattr(value, name) != getattr(usual, name))
                return {name: plain(getattr(value, name)) for name in ("ttft", "tpot", *chosen)}
            if isinstance(value, Profile):
                return value.name
            return format_duration(value) if isinstance(value, float) else value

        shown = {key: plain(getattr(self, key)) for key in KEYS}
        shown["classes"] = {name: plain(targets) for name, targets in self.classes.items()}
        for name, own in self.overloads.items():
            shown["classes"][name] |= {key: plain(value) for key, value in own._asdict().items() if value}
        shown["tenants"] = {
            name: vars(each) | {"classes": list(each.classes) or None} for name, each in self.tenants.items()
        }
        shown["limits"] = self.limits.resolved()
        shown["batches"] = self.batches.resolved() if self.batches else "off"
        shown |= {key: shown[key] or "auto" for key in ("profile", "api_servers")}
        shown["request_log"] = self.request_log and str(self.request_log)
        return dict(passthrough.redacted(shown))


KEYS = [entry.name for entry in fields(Config) if entry.name not in ("overloads", "origin")]


def load_config(path: Path, unset_secret_ok: bool = False, read_profile: bool = True) -> Config:
    """Read and check a config. The switches are for commands that never use the API key, or the profile."""
    top = load_document(path, "config")
    top.allow(KEYS)
    if ("api_key",) in top.origin.bare:
        raise top.error("api_key", "is empty, so the server would be open. Give it a value, or remove it.")
    if unset_secret_ok and top.values.get("api_key"):
        top.values["api_key"] = "unused"
    top.expand(skip=("slo", "classes", "tenants", "limits", "batches", "vllm", "env"))
    base = path.absolute().parent

    given: dict[str, Any] = {"model": top.require("model", values.text, "Qwen/Qwen3-14B")}
    converters = {
        "host": lambda value: values.text(value).lower(),
        "port": values.whole(65535),
        "api_key": values.api_key,
        "scheduler": values.one_of(SCHEDULERS),
        "overload": values.one_of(OVERLOADS),
        "max_wait": max_wait,
        "ranks": values.whole(MAX_RANKS),
        "routing": values.one_of(ROUTINGS),
        "gc": values.one_of(("idle", "python")),
        "drain_timeout": parse_duration,
        "stall_timeout": parse_duration,
        "api_servers": _api_servers,
        "rank_failure": values.one_of(("restart", "exit")),
    }
    for key, convert in converters.items():
        given[key] = top.get(key, convert, getattr(Config, key))
    if given["scheduler"] == "vllm":
        for key, implied in (("overload", "queue"), ("routing", "vllm")):
            if top.values.get(key) is not None and given[key] != implied:
                raise top.error(key, f"'scheduler: vllm' implies '{key}: {implied}'. Remove this key.")
            given[key] = implied

    given["slo"] = read_targets(top.section("slo", "{ttft: 500ms, tpot: 50ms}"), Targets())
    section, stock = top.section("classes", "{batch: {ttft: 60s}}"), given["scheduler"] == "vllm"
    given["classes"], given["overloads"] = read_classes(section, given["slo"], stock)
    given["limits"] = read_limits(top.section("limits", "{body: 100MB}"))
    tenants = top.section("tenants", "{search: {weight: 3}}")
    classes = Settings({DEFAULT_CLASS: given["slo"], **given["classes"]}).all_classes
    given["tenants"] = read_tenants(tenants, classes, given["api_key"], unset_secret_ok)
    given["emulate"] = _profile(top, "emulate", base, nothing=("none", "false", "null"))
    given["profile"] = _profile(top, "profile", base, nothing=("auto",)) if read_profile else None
    given["env"] = read_env(top.section("env", "{CUDA_VISIBLE_DEVICES: 0}"), unset_secret_ok)
    given["request_log"] = top.get("request_log", lambda value: _file(value, base), None)
    given["batches"] = read_batches(top, base)
    options = top.section("vllm", "{dtype: bfloat16}")
    if top.values.get("api_servers") is None:
        given["api_servers"] = options.get("api_server_count", lambda value: _api_servers(values.expand(value)), None)
    given["vllm"] = passthrough.read_options(options, given, base)
    given["model"] = passthrough.local_path(given["model"], base)
    config = Config(**given, origin=top.origin)
    _check_profile_fits(config)
    return config


def _file(value: Any, base: Path) -> Path | None:
    if value is False:
        return None
    problem = "must be a file's name, such as requests.jsonl."
    if value is True:
        raise ValueError(problem)
    return values.path(value, base, problem)


def _api_servers(value: Any) -> int | None:
    try:
        return values.or_auto(values.whole(MAX_API_SERVERS))(value)
    except ValueError:
        raise ValueError(f"'{value}' is no count. Write auto, or a whole number from 1 to {MAX_API_SERVERS}.") from None


def _profile(top: Section, key: str, base: Path, nothing: tuple[str, ...]) -> Profile | None:
    reference = top.values.get(key)
    if reference is None or str(reference).strip().lower() in nothing:
        return None
    name = top.require(key, values.text, "")
    try:
        return find_profile(name, base)
    except UserError as error:
        raise top.error(key, str(error)) from None


def _check_profile_fits(config: Config) -> None:
    profile = config.profile
    if profile is None:
        return
    fix = "Use 'profile: auto', or write one with 'fbserve calibrate'."
    models = [config.model, *([config.emulate.model] if config.emulate else [])]
    if not any(profile.describes(model) for model in models):
        raise config.origin.error(("profile",), f"it is for the model {profile.model}, not {config.model}. {fix}")
    parallel = config.vllm.get("tensor_parallel_size") or 1
    if not config.emulate and str(parallel) != str(profile.tensor_parallel):
        problem = f"it is for tensor_parallel_size {profile.tensor_parallel}, not {parallel}. {fix}"
        raise config.origin.error(("profile",), problem)

"""The `tenants:` section."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from fbserve.config import values
from fbserve.config.document import Section
from fbserve.config.names import normal
from fbserve.errors import suggest
from fbserve.policy.debts import OTHER

MAX_TENANTS = 2000
LEAST_WEIGHT, MOST_WEIGHT = 0.001, 1_000_000
_KEYS = ("api_key", "weight", "classes", "share_cache")


@dataclass(frozen=True)
class Tenant:
    api_key: str | None = field(default=None, repr=False)  # with none, only a gateway can name it
    weight: float = 1.0
    classes: tuple[str, ...] = ()  # the first is its default. With none, it may use all
    share_cache: bool = False


def weight(value: Any) -> float:
    try:
        if LEAST_WEIGHT <= (number := float(str(value))) <= MOST_WEIGHT:
            return number
    except ValueError:
        pass
    raise ValueError(f"must be a positive number, from {LEAST_WEIGHT} to {MOST_WEIGHT}. Write one such as 3.")


def read_tenants(
    section: Section, classes: Collection[str], operator_key: str | None, unset_secret_ok: bool = False
) -> dict[str, Tenant]:
    tenants: dict[str, Tenant] = {}
    owners = {operator_key: "the operator"}
    for name in section.values:
        if name == OTHER:
            raise section.error(name, "is the tenant of all requests that name none. Choose another name.")
        section.check_name(name, "tenant")
        if len(tenants) == MAX_TENANTS:
            raise section.error(name, f"there may be at most {MAX_TENANTS} tenants. Merge some.")
        own = section.section(name, '{api_key: "${SEARCH_KEY}", weight: 3}')
        if unset_secret_ok and own.values.get("api_key"):
            own.values["api_key"] = f"unused-{name}"
        tenant = tenants[name] = _tenant(own, classes)
        if tenant.api_key and not operator_key:
            fix = "Add 'api_key: ${FBSERVE_API_KEY}' at the top level."
            raise own.error("api_key", f"needs the operator's key too, or every route would be open to anyone. {fix}")
        if tenant.api_key and (owner := owners.setdefault(tenant.api_key, f"'{name}'")) != f"'{name}'":
            raise own.error("api_key", f"is also the key of {owner}. Give each a key of its own.")
    return tenants


def _tenant(section: Section, known: Collection[str]) -> Tenant:
    def classes(value: Any) -> tuple[str, ...]:
        names = [normal(values.text(item)) for item in (value if isinstance(value, list) else [value])]
        if not names:
            raise ValueError("lists no class. Name one, or remove the key to allow all.")
        for name in names:
            if name not in known:
                raise ValueError(f"unknown class '{name}'. {suggest(name, known)}")
        return tuple(dict.fromkeys(names))

    # With no space after its colon, a secret becomes part of the key, which the usual message would quote.
    if not all(re.fullmatch(r"[a-z_]{1,12}", name) for name in section.values):
        problem = f"holds an unknown key. Choose from: {', '.join(_KEYS)}, each with a space after its colon."
        raise section.origin.error(section.key, problem)
    section.allow(_KEYS)
    section.expand()
    if "api_key" in section.values and section.values["api_key"] is None:
        raise section.error("api_key", "is empty. Give it a value, or remove it.")
    return Tenant(
        section.get("api_key", values.api_key, None),
        section.get("weight", weight, 1.0),
        section.get("classes", classes, ()),
        section.get("share_cache", values.switch, False),
    )

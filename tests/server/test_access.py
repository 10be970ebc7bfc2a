from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.config.schema import Config
from fbserve.config.tenants import Tenant
from fbserve.policy.targets import Targets
from fbserve.server.access import Access, Caller
from fbserve.server.errors import HttpError
from fbserve.server.privacy import Owned, own_salt
from fbserve.server.tallies import LastMinute
from fbserve.server.ticket import Ticket, current_ticket, resolve_targets

CLASSES = {"batch": Targets(60, 0.5), "flex": Targets(10, 0.1)}
CONFIG = Config("m", api_key="top", classes=CLASSES, tenants={"a": Tenant("key-a"), "team_b": Tenant()})
ID, OLD_ID = b"x-llm-d-inference-fairness-id", b"x-gateway-inference-fairness-id"


@pytest.mark.parametrize(
    ("headers", "caller"),
    [
        ({b"x-api-key": b"top"}, Caller(cache="")),
        ({b"authorization": b"bearer key-a", ID: b"team-b"}, Caller("a", False, "a", "a")),
        ({b"x-api-key": b"top", OLD_ID: b"Team-B"}, Caller("team_b", True, "team_b", "team_b")),
        ({b"x-api-key": b"top", ID: b"a", OLD_ID: b"team-b"}, Caller("a", True, "a", "a")),
    ],
)
def test_a_key_names_its_tenant_and_only_the_operator_may_name_another(headers, caller):
    assert Access(CONFIG).caller(headers) == caller


@given(st.binary(max_size=12).filter(lambda key: key not in (b"top", b"key-a")))
def test_any_other_key_gets_401_whatever_tenant_it_names(key):
    with pytest.raises(HttpError) as caught:
        Access(CONFIG).caller({b"x-api-key": key, ID: b"team_b"})
    assert caught.value.status == 401


@given(st.binary())
def test_an_invented_id_is_other_and_means_nothing_without_tenants(name):
    assert Access(Config("m", tenants={"x" * 64: Tenant()})).caller({ID: name}).tenant == "other"
    assert Access(Config("m")).caller({ID: name}) == Caller()


@pytest.mark.parametrize(
    ("overrides", "allowed", "resolved"),
    [
        ({"x-llm-d-inference-objective": "Batch", "service_tier": "flex"}, (), ("batch", CLASSES["batch"])),
        ({"x-gateway-inference-objective": "gold", "service_tier": "flex"}, (), ("flex", CLASSES["flex"])),
        ({"x-slo-class": "default", "x-llm-d-inference-objective": "batch"}, (), ("default", Targets())),
        ({"service_tier": "auto"}, (), ("default", Targets())),
        ({}, ("batch", "flex"), ("batch", CLASSES["batch"])),
        ({"service_tier": "default"}, ("batch",), ("batch", CLASSES["batch"])),
        ({"x-slo-ttft-ms": "1", "slo_tpot_ms": 1}, ("batch", "flex"), ("batch", CLASSES["flex"])),
    ],
)
def test_classes_by_a_gateways_names_and_within_a_tenants_own(overrides, allowed, resolved):
    assert resolve_targets(overrides, CONFIG.settings, allowed) == resolved


@pytest.mark.parametrize(("slo_class", "status"), [("default", 403), ("gold", 400)])
def test_asking_outright_for_another_class_is_refused(slo_class, status):
    with pytest.raises(HttpError, match="batch") as caught:
        resolve_targets({"slo_class": slo_class}, CONFIG.settings, ("batch",))
    assert caught.value.status == status


def as_caller(headers, call, config=CONFIG):
    reset = current_ticket.set(Ticket(0.0, {}, caller=Access(config).caller({b"x-api-key": b"top", **headers})))
    try:
        return call()
    finally:
        current_ticket.reset(reset)


def test_each_tenant_has_a_salt_that_no_other_can_send_unless_it_shares_the_cache():
    config = replace(CONFIG, tenants=CONFIG.tenants | {"open": Tenant(share_cache=True)})

    def salt(name, given=None):
        return as_caller({ID: name} if name else {}, lambda: own_salt(given), config)

    private = [salt(name) for name in (b"a", b"team_b", b"stranger", b"another")] + [salt(b"a", "own")]
    assert len({*private, None}) == 6 and salt(b"A") == private[0]
    assert (salt(None), salt(b"open"), salt(None, "x")) == (None, None, salt(b"open", "x"))
    assert not {salt(name, each) for name in (None, b"open", b"team_b") for each in private} & set(private)
    assert as_caller({}, lambda: own_salt("x"), Config("m")) == "x"


def test_a_store_gives_each_caller_only_its_own():
    store, callers = Owned(), [{}, {ID: b"a"}, {ID: b"stranger"}, {ID: b"another"}]
    for index, headers in enumerate(callers):
        assert as_caller(headers, lambda index=index: store.setdefault("id", index)) == index
    assert (as_caller(callers[1], lambda: store.pop("id")), len(store)) == (1, 3)


def test_counts_leave_the_last_minute():
    recent = LastMinute()
    for now in range(100):
        recent.add("event", now + 0.5, 2)
    assert (recent.counts(99.9)["event"], recent.counts(200)["event"]) == (120, 0)

import time
from contextlib import nullcontext
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.config.schema import Config
from fbserve.config.tenants import Tenant
from fbserve.policy.coordinator import Coordinator, Prompt
from fbserve.policy.debts import MOST_DEBT
from fbserve.policy.settings import Targets
from fbserve.server.access import Access, Caller
from fbserve.server.board import Board
from fbserve.server.gate import Gate
from fbserve.server.tallies import LastMinute
from fbserve.server.ticket import HttpError, Ticket, resolve_targets
from tests.policy.helpers import planner, prefill, room

CLASSES = {"batch": Targets(60, 0.5), "flex": Targets(10, 0.1)}
CONFIG = Config("m", api_key="top", classes=CLASSES, tenants={"a": Tenant("key-a"), "team_b": Tenant()})
ID, OLD_ID = b"x-llm-d-inference-fairness-id", b"x-gateway-inference-fairness-id"


@pytest.mark.parametrize(
    ("headers", "caller"),
    [
        ({b"x-api-key": b"top"}, Caller()),
        ({b"authorization": b"bearer key-a", ID: b"team-b"}, Caller("a", False)),
        ({b"x-api-key": b"top", OLD_ID: b"Team-B"}, Caller("team_b")),
        ({b"x-api-key": b"top", ID: b"a", OLD_ID: b"team-b"}, Caller("a")),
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
    ("wishes", "allowed", "resolved"),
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
def test_classes_by_a_gateways_names_and_within_a_tenants_own(wishes, allowed, resolved):
    assert resolve_targets(wishes, CONFIG.settings, allowed) == resolved


@pytest.mark.parametrize(("label", "status"), [("default", 403), ("gold", 400)])
def test_asking_outright_for_another_class_is_refused(label, status):
    with pytest.raises(HttpError, match="batch") as caught:
        resolve_targets({"slo_class": label}, CONFIG.settings, ("batch",))
    assert caught.value.status == status


@pytest.mark.parametrize("debt", [0.0, MOST_DEBT])
def test_after_its_refusal_only_a_flood_is_refused_unread_and_only_on_that_route_and_class(debt):
    board, now = Board(replace(CONFIG, overload="reject")), time.monotonic()
    rank = planner(weights=board.config.settings.weights)
    prefill(4000, tenant="a", into=rank)
    rank.plan(0.0, room())
    board.coordinator = Coordinator(board.config.settings, [rank.report(0.0, 0.0, room())], 10**6, now)
    board.coordinator.charge({"a": debt}, now)
    gate = Gate(board, int)
    with pytest.raises(HttpError):
        gate.admit(Ticket(now, {}, [Prompt(4000)], tenant="a", path="/v1/completions"), 0, None)
    gate.check_headers(Ticket(now, {}, tenant="team_b", path="/v1/completions"))
    gate.check_headers(Ticket(now, {}, tenant="a", path="/tokenize"))
    gate.check_headers(Ticket(now, {"x-slo-class": "batch"}, tenant="a", path="/v1/completions"))
    with pytest.raises(HttpError, match="in time") if debt else nullcontext():
        gate.check_headers(Ticket(now, {}, tenant="a", path="/v1/completions"))
    assert board.ranks[0].totals == {("default", "refused"): 2 if debt else 1}


def test_counts_leave_the_last_minute():
    recent = LastMinute()
    for now in range(100):
        recent.add("event", now + 0.5, 2)
    assert (recent.counts(99.9)["event"], recent.counts(200)["event"]) == (120, 0)

"""Our HTTP layer, around routes of the tests' own."""

import asyncio
import json
import time
from dataclasses import replace

import pytest

from fbserve.config.limits import RequestLimits
from fbserve.config.schema import Config
from fbserve.config.tenants import Tenant
from fbserve.policy.router.coordinator import Coordinator, Prompt
from fbserve.policy.settings import Overload
from fbserve.policy.targets import Targets
from fbserve.policy.tuning import MOST_DEBT
from fbserve.server import relay
from fbserve.server.errors import HttpError
from fbserve.server.gate import Gate
from fbserve.server.middleware import Middleware
from fbserve.server.state import ServerState
from fbserve.server.ticket import Ticket, current_ticket
from tests.policy.helpers import policy, prefill, room

CLASSES = {"batch": Targets(60, 0.5), "flex": Targets(0.5, 0.05)}
CONFIG = Config("m", api_key="top", classes=CLASSES, tenants={"a": Tenant("a"), "b": Tenant("b")})
STREAM = {"type": "http.response.start", "status": 200, "headers": [(b"content-type", b"text/event-stream")]}


def chunk(data, more=True):
    return {"type": "http.response.body", "body": data, "more_body": more}


async def answer(scope, receive, send):
    await send({"type": "http.response.start", "status": 200})
    await send(chunk((await receive())["body"], False))


class Front:
    def __init__(self, route=answer, **changes):
        self.server_state = ServerState(replace(CONFIG, **changes))
        self.server_state.engine = {"context": 1000, "takes_media": False, "generates": True}
        self.gate = Gate(self.server_state, int)
        self._layer = Middleware(relay.relayed(route))
        self._layer.gate = self.gate

    async def post(self, *parts, key="a", path="/v1/completions", sent=None):
        """Returns the status, the headers and the body."""
        sent, parts = [] if sent is None else sent, [part.encode() for part in parts or ["{}"]]

        async def receive():
            return {"type": "http.request", "body": parts.pop(0), "more_body": bool(parts)}

        async def send(message):
            sent.append(message)

        scope = {"type": "http", "method": "POST", "path": path, "headers": [(b"x-api-key", key.encode())]}
        await self._layer(scope, receive, send)
        return sent[0]["status"], dict(sent[0]["headers"]), b"".join(message["body"] for message in sent[1:])

    def ask(self, *parts, **more):
        return asyncio.run(self.post(*parts, **more))


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.001)


@pytest.mark.parametrize("refused", [False, True])
def test_a_stream_is_held_while_it_may_be_refused_and_then_kept_alive_though_its_route_is_silent(refused, monkeypatch):
    monkeypatch.setattr(relay, "KEEP_ALIVE", 0.01)
    sent = []

    async def route(scope, receive, send):
        ticket = current_ticket.get()
        await send(dict(STREAM))
        await send(chunk(b"preamble"))
        await asyncio.sleep(0.05)
        assert sent == []
        ticket.rank = 3
        ticket.fail(HttpError(429, "no", 1.2)) if refused else ticket.commit()
        await until(lambda: len(sent) >= (2 if refused else 4))
        await send(chunk(b"token", False))

    status, headers, body = Front(route).ask(sent=sent)
    if refused:
        assert (status, headers[b"retry-after"], headers[b"retry-after-ms"]) == (429, b"2", b"1200")
        assert json.loads(body)["error"]["code"] == 429
    else:
        assert (status, headers[b"x-fbserve-rank"], headers[b"x-accel-buffering"]) == (200, b"3", b"no")
        assert body.startswith(b"preamble\n\n\n\n") and body.split() == [b"preamble", b"token"]


def test_a_route_that_breaks_in_a_stream_ends_it_with_an_error_event():
    async def route(scope, receive, send):
        current_ticket.get().commit()
        await send(dict(STREAM))
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        Front(route).ask(path="/v1/responses", sent=(sent := []))
    assert sent[-1]["body"].startswith(b'event: error\ndata: {"error"') and not sent[-1].get("more_body")


def overloaded(debt=0.0, **changes):
    """A front whose rank has no time for a prompt of 4,000 tokens, and the classes of the requests that were read."""
    read = []

    async def route(scope, receive, send):
        ticket = current_ticket.get()
        read.append(ticket.slo_class)
        ticket.prompts.append(Prompt(4000))
        front.gate.admit(ticket, 0, None)
        await answer(scope, receive, send)

    front, now = Front(route, **changes), time.monotonic()
    rank = policy(weights=front.server_state.config.settings.weights)
    prefill(4000, tenant="a", into=rank), prefill(90_000, tenant="a", into=rank)
    rank.plan(0.0, room())
    front.server_state.coordinator = Coordinator(
        front.server_state.config.settings, [rank.report(0.0, 0.0, room())], 10**6, now
    )
    front.server_state.coordinator.charge({"a": debt}, now)
    return front, read


@pytest.mark.parametrize("debt", [0.0, MOST_DEBT])
def test_only_a_flood_is_refused_unread_and_only_on_that_route_and_in_the_class_that_its_body_names(debt, monkeypatch):
    monkeypatch.setattr("fbserve.server.refusal_cache.SHUT", 600)
    front, read = overloaded(debt, overload="reject")
    flex = '{"service_tier": "flex"}'
    assert [front.ask(flex)[0], front.ask(flex)[0]] == [429, 429]
    assert read == ["flex"] * (1 if debt else 2)
    read.clear()
    front.ask(), front.ask(flex, key="b"), front.ask(flex, path="/v1/responses")
    assert read == ["default", "flex", "flex"]


def test_only_the_class_that_asks_for_refusals_gets_them_and_each_says_why():
    front, _ = overloaded(overloads={"flex": Overload("reject")})
    assert front.ask()[0] == 200
    answers = [front.ask('{"service_tier": "flex"}', path="/v1/messages") for _ in range(20)]
    error = json.loads(answers[0][2])
    assert (error["type"], error["error"]["type"]) == ("error", "rate_limit_error")
    assert "class 'flex' has 'overload: reject'" in error["error"]["message"]
    waits = {int(headers[b"retry-after-ms"]) for _, headers, _ in answers}
    assert len(waits) > 10 and 1000 <= min(waits) <= max(waits) <= 60_000
    assert front.server_state.ranks[0].requests.events() == {"refused": 20}


def test_tools_are_seen_wherever_the_body_is_cut_and_not_in_its_text():
    seen = []

    async def route(scope, receive, send):
        seen.append(current_ticket.get().has_tools)
        await answer(scope, receive, send)

    assert Front(route).ask('{"to', 'ols": [{}]}')[2] == b'{"tools": [{}]}'
    Front(route).ask('{"prompt": "tools"}')
    assert seen == [True, False]


def test_past_the_limit_of_open_requests_there_is_a_503_and_a_tenant_leaves_the_others_half():
    async def run():
        go, held = asyncio.Event(), []

        async def route(scope, receive, send):
            held.append(current_ticket.get().tenant)
            await go.wait()
            await answer(scope, receive, send)

        front = Front(route, limits=RequestLimits(open_requests=40))
        tasks = [asyncio.create_task(front.post(key=key)) for key in ["a"] * 30 + ["b"] * 30 + ["top"] * 30]
        await until(lambda: len(held) + sum(task.done() for task in tasks) == 90)
        assert [held.count(tenant) for tenant in ("a", "b", None)] == [20, 10, 10]
        assert held.index("b") < 10, "a burst does not go in ahead of another tenant"
        status, headers, body = tasks[-1].result()
        assert (status, b"retry-after" in headers, b"limits.open_requests" in body) == (503, True, True)
        go.set()
        await asyncio.gather(*tasks)
        assert (await front.post())[0] == 200
        assert front.server_state.unplaced.events() == {"refused": 50}

    asyncio.run(run())


@pytest.mark.parametrize(
    "body", ['{"kv_transfer_params": {"a": 1}}', '{"vllm_xargs": {"kv_transfer_params": 1}}', '{"features": {"a": 1}}']
)
def test_only_the_operator_may_reach_into_caches_by_id(body):
    assert [Front().ask(body, key=key)[0] for key in ("a", "top")] == [403, 200]


def test_what_was_held_keeps_its_order_though_a_middleware_is_slow_to_take_it():
    sent = []

    async def slow(message):
        await asyncio.sleep(0.01 if "status" in message else 0)
        sent.append(message.get("body", b"head"))

    async def route(scope, receive, send):
        await send(dict(STREAM))
        await send(chunk(b"preamble"))
        current_ticket.get().commit()
        await asyncio.sleep(0.001)
        await send(chunk(b"token", False))

    async def run():
        current_ticket.set(Ticket(0.0, {}, generates=True))
        await relay.relayed(route)({}, None, slow)

    asyncio.run(run())
    assert sent == [b"head", b"preamble", b"token"]

"""An API server's event loop, threads and memory are shared. These count turns, and time nothing."""

import asyncio
import json
from concurrent.futures import Future

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.config.limits import RequestLimits
from fbserve.policy.targets import Targets
from fbserve.server import turns as turns_module
from fbserve.server.access import Caller
from fbserve.server.memory import Memory
from fbserve.server.threads import SharedThreads
from fbserve.server.ticket import Load, Ticket, current_ticket
from fbserve.server.turns import Turns
from tests.server.test_middleware import Front, answer, until

LARGE = 10**6


def ticket_of(tenant, size=0, ttft=0.5, flex=False):
    targets = Targets(ttft).in_background() if flex else Targets(ttft)
    ticket = Ticket(0.0, {}, caller=Caller(tenant), targets=targets)
    ticket.weighs(size)
    return ticket


class Loop:
    """Work moves a clock of its own."""

    def __init__(self, monkeypatch, weights):
        self.now, self.used, self.turns = 0.0, {}, Turns(weights)
        monkeypatch.setattr(turns_module, "monotonic", lambda: self.now)
        monkeypatch.setattr(turns_module.sys, "setswitchinterval", lambda _: None)

    def work(self, ticket, step, steps=10**9):
        async def run():
            for _ in range(steps):
                self.now += step
                self.used[ticket.tenant] = self.used.get(ticket.tenant, 0) + step
                await asyncio.sleep(0)

        reset = current_ticket.set(ticket)
        task = asyncio.create_task(run())
        current_ticket.reset(reset)
        return task


@pytest.mark.parametrize(
    ("other", "size"),
    [("modest", LARGE), ("greedy", LARGE), ("modest", 0)],
    ids=["another tenant's", "its own tenant's", "that looked light"],
)
def test_a_light_request_waits_little_for_a_thousand_heavy_ones(monkeypatch, other, size):
    loop = Loop(monkeypatch, {})

    async def run():
        loop.turns.install()
        heavy = [loop.work(ticket_of("greedy", size), 0.05) for _ in range(1000)]
        await until(lambda: loop.now > 1)
        began = loop.now
        assert began < 10, "the loop has turned long before each has had a step"
        await loop.work(ticket_of(other), 0.0001, 50)
        waited = loop.now - began
        for task in heavy:
            task.cancel()
        ends = await asyncio.gather(*heavy, return_exceptions=True)
        assert all(isinstance(each, asyncio.CancelledError) for each in ends)
        return waited

    assert asyncio.run(run()) < 0.3


def test_busy_tenants_share_the_loop_by_weight_and_all_their_work_ends(monkeypatch):
    loop = Loop(monkeypatch, {"a": 3.0, "b": 1.0})

    async def run():
        loop.turns.install()
        tasks = [
            loop.work(ticket_of(name, LARGE), 0.0002, 300)
            for name, count in (("a", 50), ("b", 90))
            for _ in range(count)
        ]
        await until(lambda: loop.now > 2)
        ratio = loop.used["a"] / loop.used["b"]
        await asyncio.gather(*tasks)
        return ratio

    assert asyncio.run(run()) == pytest.approx(3, rel=0.1)
    assert loop.now == pytest.approx(140 * 300 * 0.0002)


def test_a_small_request_that_takes_much_time_becomes_heavy_and_a_stream_does_not():
    stream, greedy = ticket_of("a"), ticket_of("a")
    for token in range(10_000):
        stream.took(0.0001, token / 100), greedy.took(0.002, token / 100)
    assert (stream.lane.load, greedy.lane.load) == (Load.LIGHT, Load.HEAVY)


class Pool:
    """Its jobs run when the test says so."""

    def __init__(self, threads):
        self.running = []
        self.shared = SharedThreads(lambda run, *args: self.running.append((run, *args)) or Future(), threads)

    def submit(self, name, ticket):
        reset = current_ticket.set(ticket)
        result = self.shared.submit(str, name)
        current_ticket.reset(reset)
        return result

    def names(self):
        return [job.args[0] for _, _, job in self.running]

    def finish(self, index=0):
        run, *args = self.running.pop(index)
        run(*args)


def test_no_lane_gets_every_thread_and_light_requests_always_have_one():
    pool = Pool(3)
    results = [pool.submit(f"{name}{n}", ticket_of(name, LARGE)) for name in "abc" for n in range(3)]
    pool.submit("light", ticket_of("a"))
    assert pool.names() == ["a0", "b0", "light"]
    pool.finish()
    assert (pool.names(), results[0].result()) == (["b0", "light", "c0"], "a0")


def test_a_request_with_a_deadline_waits_for_no_batch_and_the_nearest_goes_first():
    pool = Pool(3)
    for n in range(128):
        pool.submit(f"line{n}", ticket_of("a", flex=True))
    given_up = [pool.submit(f"due{ttft}", ticket_of("a", ttft=ttft)) for ttft in (60, 30, 5, 1)][-1]
    assert pool.names() == ["line0", "due60"] and given_up.cancel()
    pool.finish(1)
    assert pool.names() == ["line0", "due5"]
    pool.shared.forget_running()
    assert pool.names()[2:] == ["line1", "due30"]


@given(st.lists(st.tuples(st.sampled_from(["a", "b", None]), st.integers(1, 300)), max_size=40), st.randoms())
def test_memory_stays_under_its_limit_and_every_request_gets_in_at_last(asked, draw):
    async def run():
        memory, tickets = Memory(lambda: 1000), [ticket_of(tenant) for tenant, _ in asked]
        tasks = {t: asyncio.create_task(memory.reserve(t, size)) for t, (_, size) in zip(tickets, asked, strict=True)}
        while tasks:
            await asyncio.sleep(0), await asyncio.sleep(0)
            assert sum(each.memory for each in tickets) <= 1000
            assert all(sum(each.memory for each in tickets if each.tenant == name) <= 500 for name in "ab")
            ticket = draw.choice([each for each, task in tasks.items() if task.done() or draw.random() < 0.1] or [None])
            if ticket:
                tasks.pop(ticket).cancel()
                memory.resize(ticket, 0)
            assert any(each.memory for each in tasks) or not tasks

    asyncio.run(run())


def test_large_bodies_wait_unread_while_other_tenants_and_small_ones_pass():
    go, held = asyncio.Event(), []

    async def route(scope, receive, send):
        if (ticket := current_ticket.get()).memory > 1000:
            held.append(ticket.tenant)
            await go.wait()
        await answer(scope, receive, send)

    async def run():
        front = Front(route, limits=RequestLimits(body=200_000, open_bytes=1_000_000))
        parts = '{"image": "' + "x" * 70_000, "x" * 129_000 + '"}'
        flood = asyncio.gather(*(front.post(*parts, key=key) for key in "a" * 20 + "b"))
        await until(lambda: len(held) == 3)
        assert [(await front.post(key=key))[0] for key in ("a", "b", "top")] == [200] * 3
        assert held == ["a", "a", "b"]
        go.set()
        assert {status for status, *_ in await flood} == {200}

    asyncio.run(run())


def test_the_copies_of_a_requests_options_count_and_flex_leaves_half():
    def body(prompts, **more):
        return json.dumps({"prompt": ["a"] * prompts, "logit_bias": dict.fromkeys(range(100), 1), **more})

    async def run():
        go = asyncio.Event()

        async def route(scope, receive, send):
            await go.wait()
            await answer(scope, receive, send)

        front = Front(route, classes={}, limits=RequestLimits(open_bytes=1_000_000))
        status, _, text = await front.post(body(600))
        assert status == 413 and b"limits.open_bytes" in text
        bodies = [body(200), body(200, service_tier="flex"), body(200), body(200)]
        tasks = [asyncio.create_task(front.post(each)) for each in bodies]
        await until(lambda: sum(task.done() for task in tasks) == 2)
        go.set()
        assert [status for status, *_ in await asyncio.gather(*tasks)] == [200, 503, 200, 503]

    asyncio.run(run())

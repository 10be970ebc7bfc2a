"""Coordinators of several API servers, lost ranks, new settings, and when tokens share a chunk."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.policy.bundling import LONGEST_HOLD, Shortage, hold_until
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.resources import Resources
from fbserve.policy.router.coordinator import Coordinator, Placement, Prompt
from fbserve.policy.router.prefix_index import block_hashes
from fbserve.policy.router.routing import Refusal
from fbserve.policy.settings import Settings
from fbserve.policy.targets import Targets
from tests.policy.helpers import policy, prefill

MODEL = StepModel(0.01, 1e-4, 1e-8)
ROOM = Resources(256, 256, 10**6, 10**6, 8192)
REJECT = Settings(overload="reject")
IDLE = policy(MODEL, 1.1, overload="reject").report(0.0, 0.0, ROOM)
BUSY = IDLE._replace(decoding=1)


def prompt(text, tokens):
    return [Prompt(tokens, block_hashes([text] * tokens))]


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3), st.integers(64, 3000)), max_size=30))
def test_three_coordinators_that_adopt_each_others_placements_decide_as_one(requests):
    one = Coordinator(REJECT, [BUSY] * 4, 10**6, 0.0)
    three, serials = [Coordinator(REJECT, [BUSY] * 4, 10**6, 0.0, server, 3) for server in range(3)], []
    for server, text, tokens in requests:
        prompts = prompt(text, tokens)
        placed, alone = three[server].place(prompts, 0.5, 0.0, committed=True), one.place(prompts, 0.5, 0.0, None, True)
        assert (placed.rank, placed.cached) == (alone.rank, alone.cached)
        serials.append(placed.serial)
        for other in {0, 1, 2} - {server}:
            three[other].adopt(placed, three[server].views[placed.rank].unseen[placed.serial], prompts)
    assert len(set(serials)) == len(serials)


def test_a_report_settles_each_servers_requests_by_its_own_serial_in_either_order():
    first, second = (Coordinator(REJECT, [BUSY], 10**6, 0.0, server, 2) for server in (0, 1))
    early, late = (first.place(prompt(text, 100), 0.5, 0.0) for text in (1, 2))
    reserved, own = first.views[0].unseen[early.serial], second.place(prompt(3, 100), 0.5, 0.0)
    second.update(0, BUSY, 1, (late.serial, 0), 0.0)
    second.adopt(late, reserved, prompt(2, 100))
    assert own.serial < late.serial and list(second.views[0].unseen) == [own.serial]


def test_a_lost_rank_gets_nothing_even_when_the_rest_are_full_and_comes_back_with_an_empty_cache():
    c = Coordinator(REJECT, [BUSY] * 2, 10**6, 0.0)
    c.update(1, BUSY, 500, (c.place(prompt(1, 2000), 0.5, 0.0, rank=1).serial,), 0.0)
    c.lose(1)
    placed = [c.place(prompt(text, 2000), 0.5, 100.0) for text in range(2, 8)]
    assert {each.rank for each in placed} == {0} and isinstance(placed[-1], Refusal)
    c.update(1, IDLE, 1, (0,), 100.0)
    c.regain(1)
    again = c.place(prompt(1, 2000), 0.5, 100.0)
    assert isinstance(again, Placement) and (again.rank, again.cached, c.views[1].number) == (1, 0, 1)


def test_new_settings_leave_a_streams_deadlines_and_govern_the_next_request():
    p = policy(MODEL, 1.1)
    stream = prefill(10, into=p)
    p.commit([], p.plan(0.0, replace(ROOM)).chunks, 0.02)
    due = stream.due
    p.reconfigure(Settings({"default": Targets(10.0, 0.5)}, overload="queue"))
    new = prefill(100_000, 0.02, 10.0, 0.5, into=p)
    assert (stream.due, stream.sheddable, new.sheddable, list(p.jobs.on_time)) == (due, True, False, [new])
    assert p.plan(0.02, replace(ROOM)).decodes == [stream]
    assert [ttft for ttft, _ in p.report(0.02, 0.02, ROOM).budgets] == [10.0]


@given(st.floats(0.001, 1), st.integers(0, 5000), st.floats(0, 100), st.floats(0, 0.5), st.floats(-1, 1))
def test_a_token_is_never_held_if_first_nor_within_two_turns_of_its_deadline_or_pause(
    tpot, index, now, turn, pause_left
):
    until = hold_until(0.0, tpot, index, now, turn, pause_left)
    assert until <= now or until + turn < now + pause_left
    assert until <= now or (index > 0 and until + 2 * turn < tpot * index and until <= now + LONGEST_HOLD)


def test_a_token_with_little_slack_is_held_only_while_streams_are_few_and_is_not_taken_for_late():
    assert hold_until(0.0, 0.05, 5, 0.0, turn=0.005, pause_left=1) == pytest.approx(0.08)
    assert hold_until(0.0, 0.05, 5, 0.0, turn=0.1, pause_left=1) == 0.0


@pytest.mark.parametrize(("tokens", "acute"), [(8000, True), (4000, True), (3000, False), (0, False)])
def test_bundling_lasts_while_the_tokens_would_need_the_cpu_one_by_one(tokens, acute):
    shortage = Shortage()
    shortage.follow(0.65, 4000, 0)
    assert not shortage.acute
    shortage.follow(0.8, 5000, 0)
    assert shortage.acute
    shortage.follow(tokens * 30e-6, tokens / 10, tokens * 0.9)
    assert shortage.acute == acute

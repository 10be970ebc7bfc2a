"""The admission budget, and stepping aside."""

import pytest

from fbserve.policy.capacity import Capacity, admission_budget
from fbserve.policy.job import Miss, ttft_allowance
from fbserve.policy.step_model import StepModel
from tests.policy.helpers import MODEL, planner, prefill, room, stream

IDLE_BUDGET = 0.47 - 0.47 / 0.25 * 0.01  # the TTFT less the cushion, less `a` for each step of the longest length


def test_the_budget_of_the_appendix_worked_by_hand():
    model = StepModel(0.010, 0.0001, 0.000001)
    streams = [stream(0.2, context=900), stream(0.4, context=1900), stream(3.0, context=9000)]
    capacity = Capacity(streams, 0.0, model, tpot=0.05, ceiling=0.25)
    # N_batches = (500 - 200) / 50 + 1 = 7.
    assert capacity.n_batches(0.5) == pytest.approx(7)
    # Each lends its slack less 100 ms: 8 decodes of 1 ms, 4 of 2 ms, and the third's term is clamped at zero.
    assert capacity.r_tasks(0.5) == pytest.approx(0.016)
    assert admission_budget(capacity, 0.5, []) == pytest.approx(0.5 - 0.070 - 0.016)
    assert model.tokens_within(0.414) == 4099  # 414 ms / (b + c)

    # A waiting prompt of 1,000 tokens takes 101 ms. It then streams: 7.98 steps and decodes of 1.1 ms, and 0.3·a.
    waiting = prefill(1000, work=model.chunk_time(1000))
    assert admission_budget(capacity, 0.5, [waiting]) == pytest.approx(0.5 - 0.0798 - 0.016 - 0.101 - 0.011778)


def test_the_step_in_flight_and_the_backlog_come_off_the_budget():
    p = planner()
    idle = p.report(0.0, 0.0, room())
    assert idle.budget(0.5) == idle.idle_budget == pytest.approx(IDLE_BUDGET)
    assert p.report(0.0, 0.25, room()).budget(0.5) == pytest.approx(0.22 - 0.01)
    prefill(3000, into=p), prefill(3000, into=p)
    assert p.report(0.0, 0.0, room()).budget(0.5) < -0.1


def test_a_looser_backlog_leaves_the_tight_budget_alone():
    p = planner()
    p.remove(prefill(1, into=p))
    for _ in range(50):
        prefill(3000, ttft=60.0, into=p)
    assert p.report(0.0, 0.0, room()).budget(0.5) == pytest.approx(IDLE_BUDGET)


def test_the_longest_prompt_steps_aside_so_that_three_are_on_time():
    def served(overload):
        p = planner(overload=overload)
        prefill(3500, into=p)
        for index in range(3):
            prefill(800, arrival=0.001 * (index + 1), into=p)
        return [job.pending for job, _ in p.plan(0.01, room()).chunks]

    assert served("defer") == [800, 800, 800]
    assert served("queue") == [3500]


def test_a_lower_priority_gives_way_even_if_shorter():
    p = planner()
    prefill(2000, priority=5, into=p)
    important = prefill(3500, into=p)
    assert [job for job, _ in p.plan(0.0, room()).chunks] == [important]


def test_a_prompt_too_long_for_any_schedule_is_not_overload():
    p = planner()
    job = prefill(20_000, into=p)
    assert job.due == ttft_allowance(0.5, 2.0, MODEL) == pytest.approx(1.5 * 2.01)
    batch = p.plan(0.0, room())
    assert (batch.deferred, batch.chunks[0][0]) == ([], job)
    assert job.cause_of_miss(first_token_late=True) is Miss.TOO_LONG


def test_deferred_work_gets_only_spare_time_and_is_overdue_after_max_wait():
    p = planner(max_wait=30)
    stream(5.0, into=p)
    late = prefill(3000, arrival=-1.0, into=p)
    batch = p.plan(0.0, room(used_slots=1))
    assert batch.deferred == [late]
    assert 0.02 < batch.seconds < 0.03
    assert (p.overdue(29.9), p.overdue(30.0)) == (None, late)
    p.keep(late)
    assert p.overdue(99.0) is None
    assert p.plan(0.0, room(used_slots=1)).seconds > 0.2


@pytest.mark.parametrize(
    "nearly_full", [{"slots": 8, "used_slots": 6}, {"kv": 10_000, "used_slots": 1, "used_kv": 7000}]
)
def test_deferred_work_leaves_slots_and_blocks_for_on_time_requests(nearly_full):
    p = planner()
    stream(5.0, into=p), prefill(1000, arrival=-1.0, into=p)
    assert p.plan(0.0, room(**nearly_full)).chunks == []
    on_time = prefill(1000, into=p)
    assert p.plan(0.0, room(**nearly_full)).chunks == [(on_time, 1000)]


def test_a_half_done_deferred_prefill_is_evicted_for_an_on_time_request():
    p = planner()
    late = prefill(4000, arrival=-1.0, into=p)
    p.commit([], p.plan(0.0, room(slots=1)).chunks, 0.1)
    on_time = prefill(100, arrival=0.1, into=p)
    batch = p.plan(0.1, room(slots=1, used_slots=1))
    assert (batch.evicted, batch.chunks, late.pending) == ([late], [(on_time, 100)], 4000)


def test_a_preempted_stream_pays_again_and_is_never_deferred():
    p = planner()
    job = stream(-5.0, context=700, into=p)
    p.preempted(job, 701)
    batch = p.plan(0.0, room())
    assert (batch.deferred, batch.chunks) == ([], [(job, 701)])
    assert job.cause_of_miss(first_token_late=False) is Miss.KV_FULL


def test_a_batch_class_has_whole_steps_alone_and_spare_time_beside_interactive_traffic():
    p = planner()
    prefill(50_000, ttft=60.0, tpot=0.5, into=p)
    assert p.plan(0.0, room()).seconds > 0.2
    interactive = prefill(100, into=p)
    p.commit([], [(interactive, 100)], 0.02)
    assert 0.02 < p.plan(0.02, room(used_slots=1)).seconds < 0.03

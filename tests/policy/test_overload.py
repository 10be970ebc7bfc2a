"""The admission budget, and stepping aside."""

import pytest
from fbserve.policy.capacity import Capacity, admission_budget

from fbserve.policy.job import Miss, ttft_allowance
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.router.rank_view import RankView
from fbserve.policy.scheduler.report import LEAST_SPARE_SHARE
from fbserve.policy.settings import PATIENCE, Overload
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


@pytest.mark.parametrize("overload", ["defer", "reject"])
def test_a_prompt_too_long_for_any_schedule_gives_way_and_takes_nothing_from_the_budget(overload):
    p = planner(overload=overload)
    giant = prefill(20_000, into=p)
    batch = p.plan(0.0, room())
    assert (batch.deferred, batch.chunks[0][0]) == ([giant], giant)
    assert p.report(0.0, 0.0, room()).budget(0.5) == pytest.approx(IDLE_BUDGET)
    short = prefill(2000, into=p)
    assert p.plan(0.0, room()).chunks == [(short, 2000)]
    assert giant.cause_of_miss(first_token_late=True) is Miss.TOO_LONG


def test_under_queue_it_keeps_its_place_with_a_deadline_in_proportion():
    p = planner(overload="queue")
    job = prefill(20_000, into=p)
    assert job.due == ttft_allowance(0.5, 2.0, MODEL) == pytest.approx(1.5 * 2.01)
    assert p.plan(0.0, room()).deferred == []


def run(p, seconds, arrivals=()):
    """Returns the share of time that went to late prefills. Streams end at once, but for those there before."""
    now, late, arrivals = 0.0, 0.0, list(arrivals)
    while now < seconds:
        while arrivals and arrivals[0].arrival <= now:
            p.add(arrivals.pop(0))
        while overdue := p.overdue(now):
            p.keep(overdue)
        batch = p.plan(now, room(used_slots=len(p.streams) + len(p.partial)))
        now += batch.seconds
        late += sum(MODEL.chunk_time(tokens) for job, tokens in batch.chunks if job.too_long)
        for job in p.commit(batch.decodes, batch.chunks, now):
            p.remove(job)
    return late / now


def test_late_work_has_the_device_when_no_one_on_time_needs_it():
    p = planner()
    prefill(400_000, into=p)
    assert run(p, 10.0) > 0.9


def test_beside_a_stream_it_has_what_is_left_of_each_tpot():
    p = planner()
    stream(0.05, into=p), prefill(400_000, into=p)
    assert run(p, 10.0) == pytest.approx(1 - 0.0101 / 0.0425, abs=0.01)


def test_in_endless_overload_work_that_has_begun_gets_a_little_time():
    p = planner(max_wait=2)
    prefill(400_000, into=p)
    assert LEAST_SPARE_SHARE * 0.8 < run(p, 60.0, [prefill(1000, 0.02 + 0.05 * i) for i in range(1200)]) < 0.25


@pytest.mark.parametrize("scheduler", ["fair", "paper"])
@pytest.mark.parametrize(("tokens", "turns_firm"), [(90_000, True), (400_000, False)])
def test_a_giant_that_gets_on_in_spare_time_goes_on_yielding_past_max_wait(tokens, turns_firm, scheduler):
    p = planner(max_wait=2, scheduler=scheduler)
    job = prefill(tokens, into=p)
    run(p, 5.0)
    assert job.resident and job.overdue is turns_firm and p.queues.yields(job) is not turns_firm


@pytest.mark.parametrize(("tokens", "arrival", "yields"), [(20_000, 0.0, False), (1000, -1.0, True)])
def test_a_late_stream_yields_unless_its_prompt_is_too_long_to_compute_again(tokens, arrival, yields):
    p = planner()
    job = prefill(tokens, arrival, into=p)
    p.plan(0.0, room())
    p.commit((), [(job, job.pending)], 3.0)
    assert job.late and job.streaming and p.queues.yields(job) is yields


def test_deferred_work_is_served_shortest_first_and_is_overdue_after_max_wait():
    p = planner(max_wait=30)
    long, short = prefill(3000, arrival=-2.0, into=p), prefill(2000, arrival=-1.0, into=p)
    batch = p.plan(0.0, room())
    assert (batch.deferred, batch.chunks[0][0]) == ([long, short], short)
    assert (p.overdue(29.9), p.overdue(30.0)) == (None, long)
    p.keep(long)
    assert p.overdue(30.0) is short
    assert p.plan(30.0, room()).chunks[0][0] is long


def test_the_predicted_wait_counts_only_the_work_ahead_and_the_work_that_will_pass():
    p = planner(max_wait=10)
    for tokens in (10_000, 10_000, 10_000, 80_000):
        prefill(tokens, into=p)
    p.plan(0.0, room())
    account = RankView(p.report(0.0, 0.0, room()))
    assert account.wait(0.5, 0.9) == 0
    assert account.wait(0.5, 2.0) == pytest.approx(3 / (1 - 2 * 3 / 10), rel=0.1)
    assert account.wait(0.5, 9.0) > 11


@pytest.mark.parametrize("nearly_full", [{"slots": 12, "used_slots": 10}, {"kv": 16_000, "used_slots": 10}])
def test_deferred_work_leaves_slots_and_blocks_for_on_time_requests(nearly_full):
    p = planner()
    for _ in range(10):
        stream(0.1, context=1200, into=p)
    late = prefill(1000, arrival=-1.0, into=p)
    assert p.plan(0.0, room(used_kv=12_000, **nearly_full)).chunks[0][0] is late, "but only while many are late"
    for _ in range(50):
        prefill(1000, arrival=-1.0, into=p)
    p.limits.expire()
    assert p.plan(0.0, room(used_kv=12_000, **nearly_full)).chunks == []
    on_time = prefill(500, into=p)
    assert p.plan(0.0, room(used_kv=12_000, **nearly_full)).chunks == [(on_time, 500)]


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
    assert 0.02 < p.plan(0.02, room(used_slots=1)).seconds < 0.05


def test_by_default_no_request_is_ever_up_for_refusal_and_each_class_has_its_own_patience():
    p = planner(overloads={"gateway": Overload(max_wait=5.0)})
    plain, gateway = prefill(3000, -2.0, into=p), prefill(3000, -1.0, into=p, label="gateway")
    p.plan(0.0, room())
    assert (plain.committed, gateway.committed, p.overdue(4.9), p.overdue(5.0)) == (True, False, None, gateway)
    p.remove(gateway)
    assert (p.overdue(PATIENCE - 0.1), p.overdue(PATIENCE)) == (None, plain)


def test_a_class_that_queues_keeps_its_place_beside_one_that_defers():
    p = planner(overloads={"firm": Overload("queue")})
    firm, plain = prefill(3000, -2.0, into=p, label="firm"), prefill(2000, -1.0, into=p)
    batch = p.plan(0.0, room())
    assert (batch.deferred, batch.chunks[0][0]) == ([plain], firm)


def test_a_request_far_down_the_queue_is_found_late_too():
    p = planner()
    for _ in range(200):
        prefill(1, ttft=1.9, into=p)
    last = prefill(100, ttft=0.5, into=p, priority=1)
    assert last in p.plan(1.0, room(slots=1, used_slots=1)).deferred


@pytest.mark.parametrize("done", [0, 20_000])
def test_after_a_refit_a_late_prompt_is_not_passed_by_an_equal_one(done):
    p = planner()
    first = prefill(50_000, into=p)
    p.plan(0.0, room())
    p.commit([], [(first, done)] if done else [], 2.0)
    p.model = p.model._replace(b=0.95 * p.model.b)
    second = prefill(50_000, 2.0, into=p)
    assert p.plan(2.0, room()).chunks[0][0] is first and p.queues.deferred == [first, second]

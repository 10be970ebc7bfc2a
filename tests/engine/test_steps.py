"""Single steps of the real vLLM scheduler, on a quick emulated device in this process."""

from itertools import pairwise
from unittest import mock

import pytest

from fbserve.config.schema import Config
from fbserve.policy import tuning
from fbserve.policy.scheduler.driver import Driver
from fbserve.policy.targets import Targets
from fbserve.runtime import wire
from tests.policy.helpers import room
from tests.support.server import tokens

pytestmark = pytest.mark.engine
LOOSE = Targets(3600.0, 0.005)


def policy_errors(rig):
    return rig.scheduler._errors


@pytest.mark.parametrize("scheduler", ["fair", "paper", "fixed-batch", "token-budget"])
def test_the_engine_carries_out_exactly_the_policys_batch(rig_for, scheduler, monkeypatch):
    rig = rig_for(scheduler=scheduler, overload="queue")
    planned, compared = [], []
    plan, schedule = Driver.plan, rig.scheduler.schedule

    def recording_plan(*args):
        planned.append(plan(*args))
        return planned[-1]

    def checked_schedule(*args):
        output = schedule(*args)
        batch = planned[-1]
        # Only vLLM knows that a request's last token is already in flight.
        ending = {r.request_id for r in requests if r.num_output_tokens + r.num_output_placeholders >= r.max_tokens}
        expected = {job.id: 1 for job in batch.decodes} | {job.id: tokens for job, tokens in batch.chunks}
        assert output.num_scheduled_tokens.items() <= expected.items()
        assert expected.keys() - output.num_scheduled_tokens.keys() <= ending
        compared.append(len(batch.chunks))
        return output

    monkeypatch.setattr(Driver, "plan", recording_plan)
    rig.scheduler.schedule = checked_schedule
    requests = [rig.add(prompt, 40) for prompt in (30, 3000, 7000, 500, 4000)]
    rig.finish()
    assert [request.num_output_tokens for request in requests] == [40] * 5
    assert sum(compared) > 8, "prompts were cut into chunks"
    assert policy_errors(rig) == 0


@pytest.mark.parametrize(("scheduler", "policy"), [("fair", "fcfs"), ("paper", "fcfs"), ("paper", "priority")])
def test_a_full_kv_cache_preempts_without_looping(rig_for, scheduler, policy):
    options = {"num_gpu_blocks_override": 60, "max_model_len": 800, "scheduling_policy": policy}
    rig = rig_for(options, scheduler=scheduler)
    for _ in range(40):  # so that the long answers come as a surprise
        rig.add(10, 3)
    rig.finish()
    requests = [rig.add(150, 250, priority=index % 3 if policy == "priority" else 0) for index in range(8)]
    rig.finish()
    assert [request.num_output_tokens for request in requests] == [250] * 8
    assert 0 < sum(request.num_preemptions for request in requests) < 60
    assert policy_errors(rig) == 0


def test_with_full_slots_requests_start_by_priority(rig_for):
    rig = rig_for({"max_num_seqs": 1, "scheduling_policy": "priority"}, slo=LOOSE)
    requests = {rig.add(50, 5, priority=priority).request_id: priority for priority in (3, 1, 4, 0, 2, 5)}
    first_tokens = dict.fromkeys(output.request_id for output in rig.finish())
    assert [requests[key] for key in first_tokens] == [0, 1, 2, 3, 4, 5]


def test_a_deferred_prefill_gives_its_slot_to_an_on_time_request(rig_for):
    rig = rig_for({"max_num_seqs": 1})
    late = rig.add(30_000, 2, age=10)
    rig.step(), rig.step()
    assert late.num_computed_tokens > 0
    on_time = rig.add(100, 2, Targets(0.19, 0.005))
    assert rig.finish()[0].request_id == on_time.request_id
    assert (late.num_preemptions, late.num_output_tokens, policy_errors(rig)) == (1, 2, 0)


@pytest.mark.parametrize("full", [{"max_num_seqs": 1}, {"num_gpu_blocks_override": 60, "max_model_len": 900}])
@pytest.mark.parametrize("streamed", [False, True])
def test_a_loose_answer_is_preempted_for_an_interactive_request_unless_it_is_watched(rig_for, full, streamed):
    rig = rig_for(full, slo=Targets(30.0, 0.005))
    batch = rig.add(700, 60, LOOSE, streamed=streamed)
    while batch.num_output_tokens < 5:
        rig.step()
    urgent = rig.add(500, 3, Targets(30.0, 0.005))
    ended = [output.request_id for output in rig.finish() if output.finished]
    assert ended[0] == (batch if streamed else urgent).request_id
    assert (batch.num_preemptions, batch.num_output_tokens, policy_errors(rig)) == (0 if streamed else 1, 60, 0)


def test_a_hit_takes_room_unless_a_running_request_holds_it(rig_for):
    rig, prompt = rig_for(slo=LOOSE), tokens(3200)
    rig.add(prompt, 1)
    rig.finish()
    rig.add(prompt[:1600], 1000)
    rig.step()
    job = rig.scheduler.bridge.table.jobs[rig.add(prompt + tokens(100), 1).request_id]
    assert (job.context, job.evictable) == (3200, pytest.approx(1600, abs=16))


def test_a_new_conversation_waits_for_paused_ones_and_that_is_no_stall(rig_for, monkeypatch):
    monkeypatch.setattr(tuning, "RECOMPUTE_WITHIN", 0.0)
    monkeypatch.setattr(tuning, "HOLD_FOR", 1e9)
    rig, prompts = rig_for({"num_gpu_blocks_override": 1000, "max_model_len": 8000}), [tokens(4000) for _ in range(3)]
    for more in range(3):
        for prompt in prompts:
            rig.add(prompt + [7] * 100 * more, 2)
            rig.finish()
    new, progress = rig.add(7000, 2), rig.scheduler._steps
    for _ in range(20):
        rig.step()
    assert (new.num_computed_tokens, rig.scheduler._steps > progress) == (0, True)
    turn = rig.add(prompts[0] + [7] * 300, 2)
    assert rig.scheduler.bridge.table.jobs[turn.request_id].context >= 4000
    monkeypatch.setattr(tuning, "HOLD_FOR", 0.0)
    rig.finish(most_steps=10**6)
    assert (turn.num_output_tokens, new.num_output_tokens, policy_errors(rig)) == (2, 2, 0)


def test_a_request_not_begun_within_max_wait_is_refused(rig_for):
    rig = rig_for({"max_num_seqs": 1}, max_wait=0.02)
    running = rig.add(10, 100, LOOSE)
    rig.step()
    late = rig.add(10, 5, age=10)
    rig.finish()
    assert (rig.notes, late.num_output_tokens, running.num_output_tokens) == ([(late.request_id, wire.REFUSED)], 0, 100)


def test_one_that_has_begun_by_then_is_promised_so_that_its_headers_can_go(rig_for):
    rig = rig_for(max_wait=0.02)
    long = rig.add(9000, 2)
    rig.finish()
    assert rig.notes == [(long.request_id, wire.PROMISED), (long.request_id, "too_long")]


def test_aborts_at_every_stage_leave_nothing_behind(rig_for):
    rig = rig_for()
    requests = [rig.add(20, 10_000), rig.add(20_000, 5), rig.add(20_000, 5), rig.add(500, 5, age=10)]
    for _ in range(4):
        rig.step()
    rig.core.abort_requests([request.request_id for request in requests])
    rig.finish()
    table, jobs = rig.scheduler.bridge.table, rig.scheduler.bridge.policy.jobs
    assert (table.jobs, list(jobs), len(jobs.backlog), jobs.prefilling) == ({}, [], 0, {})
    assert (rig.scheduler.kv_cache_manager.usage, policy_errors(rig)) == (0, 0)


@pytest.mark.parametrize("method", ["add", "plan", "commit", "remove", "report"])
def test_after_an_exception_anywhere_in_the_policy_every_request_ends_and_the_policy_resumes(rig_for, method):
    rig = rig_for()
    requests = [rig.add(20, 60), rig.add(20, 6), rig.add(9000, 30)]
    rig.step(), rig.step()
    with mock.patch.object(Driver, method, side_effect=ZeroDivisionError):
        requests.append(rig.add(700, 30))
        for _ in range(12):
            rig.step()
    errors = policy_errors(rig)
    requests.append(rig.add(5000, 3))
    rig.finish()
    assert [request.num_output_tokens for request in requests] == [60, 6, 30, 30, 3]
    assert policy_errors(rig) == errors > 0
    assert list(rig.scheduler.bridge.policy.jobs) == []


def test_an_exception_in_the_policy_changes_no_streams_standing_bill_or_deadline(rig_for):
    rig = rig_for()
    table, policy, targets = rig.scheduler.bridge.table, rig.scheduler.bridge.policy, Targets(0.5, 0.05)
    rig.add(10, 40)
    rig.finish()
    running, paused = rig.add(20_000, 10**4, targets), rig.add(100, 10**4, targets)
    while paused.num_output_tokens < 200 or running.num_output_tokens < 200:
        rig.step()
    jobs = [table.jobs[request.request_id] for request in (running, paused)]
    rig.scheduler.preempt(paused, 0.0)
    policy.preempted(jobs[1], paused.num_tokens)

    def facts():
        standing = [(job.phase, job.tier, job.cause, job.billed, round(job.deadline, 1)) for job in jobs]
        return standing, policy.report(0.0, 0.0, room()).totals, policy.admission.forecast

    before = facts()
    table.rebuild(jobs[0].first_token + 1)
    assert facts() == before and policy.jobs.streams == jobs[:1] and list(policy.jobs) == jobs


@pytest.mark.parametrize("steps_held", [0, 1, 30])
def test_a_held_request_gives_up_its_blocks_and_goes_on_where_it_stopped(rig_for, steps_held):
    rig = rig_for()
    held, other = rig.add(500, 60), rig.add(500, 200)
    outputs = [output for _ in range(20) for output in rig.step()]
    getattr(rig.core, wire.HOLD)([held.request_id, "gone"], True)
    outputs += [output for _ in range(steps_held) for output in rig.step()]
    if steps_held > 1:
        assert (rig.scheduler.running, held.num_output_tokens < 25 < other.num_output_tokens) == ([other], True)
    getattr(rig.core, wire.HOLD)([held.request_id], False)
    own = [
        token for each in outputs + rig.finish() if each.request_id == held.request_id for token in each.new_token_ids
    ]
    assert (len(own), {(b - a) % 50 for a, b in pairwise(own)}, policy_errors(rig)) == (60, {1}, 0)


def test_changed_files_of_weights_are_noticed_and_other_files_are_not(vllm_environment, write):
    from fbserve.engine.api.weights import StoredWeights

    stored = StoredWeights(Config(str(write("old", "model/model.safetensors").parent)))
    write("notes", "model/README.md")
    assert not stored.have_changed()
    write("newer", "model/model.safetensors")
    assert stored.have_changed()

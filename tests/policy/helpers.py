from itertools import count

from fbserve.policy.planner import Planner

from fbserve.policy.job import Job
from fbserve.policy.predict.curve import STRAIGHT
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.resources import Resources
from fbserve.policy.settings import DEFAULT_CLASS, Settings
from fbserve.policy.targets import Targets

# 10 ms a step and 0.1 ms a token, so that sums can be checked by eye.
MODEL = StepModel(0.010, 0.0001, 0.0)
_ids = count()


def room(slots=1000, kv=10**6, used_slots=0, used_kv=0, step_tokens=8192):
    return Resources(slots - used_slots, slots, kv - used_kv, kv, step_tokens)


def planner(model=MODEL, margin=1.0, targets=None, curve=STRAIGHT, **settings):
    return Planner(Settings({DEFAULT_CLASS: targets or Targets()}, **settings), model, curve, margin)


def prefill(tokens, arrival=0.0, ttft=0.5, tpot=0.05, into=None, **fields):
    job = Job(str(next(_ids)), arrival, ttft, tpot, tokens, **fields)
    if into:
        into.add(job)
    return job


def stream(due, context=100, tpot=0.05, pending=1, into=None):
    job = Job(str(next(_ids)), 0.0, 0.5, tpot, pending, context, due=due, anchor=0.0, resident=True, streaming=True)
    job.began_at = context
    if into:
        job.gives_way = into.settings.gives_way
        into.streams.append(job)
    return job

from hypothesis import given
from hypothesis import strategies as st

from fbserve.simulator.cache import KvCache
from fbserve.simulator.job import SimJob
from fbserve.traces.request import Request, in_stretches


def job(prompt, **ends):
    return SimJob("", 0, 1, 1, 1, prompt, prompt=prompt, blocks=tuple(ends), ends=tuple(ends.values()))


def prefill(cache, job, most=10**9):
    job.context = hit = cache.start(job)
    cache.fill(job, hit, tokens := min(job.prompt - hit, most))
    job.context += tokens
    return hit


def test_a_shared_prefix_counts_once():
    cache, jobs = KvCache(1000), [job(700, system=600) for _ in range(4)]
    assert [prefill(cache, each) for each in jobs] == [0, 600, 600, 600]
    assert cache.free == 0
    for each in jobs[:3]:
        cache.release(each, 700)
    assert cache.used == 700


def test_running_requests_push_cached_prompts_out_oldest_first_and_from_the_end():
    cache, old, new = KvCache(1000), job(400, a=100, b=400), job(400, c=400)
    for each in (old, new):
        prefill(cache, each)
        cache.release(each, 400)
    prefill(cache, job(450))
    assert (cache.hit(old), cache.hit(new)) == (150, 399)
    cache.used += 250  # its decodes
    assert (cache.hit(old), cache.hit(new)) == (0, 300)


def test_a_hit_that_no_one_holds_needs_room_too():
    cache, first = KvCache(1000), job(500, a=500)
    prefill(cache, first)
    cache.release(first, 500)
    prefill(cache, job(450))
    assert cache.start(job(600, a=500)) is None
    assert cache.start(job(550, a=500)) == 500


def test_a_preempted_request_finds_what_is_left_of_its_own_tokens():
    cache, victim = KvCache(1000), job(800)
    prefill(cache, victim, 600)
    cache.release(victim, 600)
    prefill(cache, job(500))
    assert cache.hit(victim) == 500


@given(
    st.lists(st.tuples(st.lists(st.integers(0, 1), max_size=5), st.integers(0, 30), st.integers(1, 90)), max_size=30)
)
def test_the_cache_never_overflows_and_is_free_once_all_have_left(turns):
    requests = [Request(0, max(10 * len(ids) + own, 1), 1, ids) for ids, own, _ in turns]
    cache, running = KvCache(150), []
    for request, (*_, chunk) in zip(in_stretches(requests, 10), turns, strict=True):
        new = SimJob("", 0, 1, 1, 1, request.prompt, prompt=request.prompt, blocks=request.blocks, ends=request.ends)
        while (hit := cache.start(new)) is None:
            cache.release(gone := running.pop(0), gone.context)
        assert hit <= request.reused
        new.context = hit
        running.append(new)
        for each in running[::-1]:
            cache.fill(each, each.context, tokens := min(each.prompt - each.context, chunk, cache.free))
            each.context += tokens
        assert max(each.context for each in running) <= cache.used <= cache.size
    for each in running:
        cache.release(each, each.context)
    assert cache.used == 0

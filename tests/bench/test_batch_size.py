import pytest

from benchmarks.climb import climb
from fbserve.bench.batch_size import climb_size

RATES = [float(rate) for rate in range(1, 15)]


def cliff_at(peak, runs):
    """Like stock vLLM: on time up to its peak, and soon after that never."""

    def goodput(rate):
        runs.append(rate)
        return 0.9 * rate if rate <= peak else max(0.0, 0.9 * peak - 3 * (rate - peak))

    return goodput


@pytest.mark.parametrize("peak", RATES)
def test_the_peak_is_found_from_any_start_and_no_rate_runs_twice(peak):
    for start in RATES:
        runs = []
        assert climb(cliff_at(peak, runs), RATES, start) == peak
        assert len(runs) == len(set(runs))


def test_a_rate_too_low_to_win_is_not_run():
    runs = []
    climb(cliff_at(7, runs), RATES, 7.0)
    assert runs == [7, 8]


def test_a_start_that_loses_ends_the_walk():
    runs = []
    assert climb(cliff_at(7, runs), RATES, 5.0, to_beat=6.0) == 5
    assert runs == [5]


@pytest.mark.parametrize(
    ("best", "tried"), [(100, [85, 118]), (72, [85, 72, 61]), (139, [85, 118, 139, 164]), (85, [85, 72])]
)
def test_the_batch_size_walks_to_the_best_one_and_no_further(best, tried):
    sizes = [100]

    def is_best_yet(size):
        sizes.append(size)
        return size == min(sizes, key=lambda other: abs(other - best))

    assert climb_size(100, is_best_yet) == best
    assert sizes[1:] == tried


def test_a_walk_on_which_smaller_always_wins_ends_above_zero():
    assert climb_size(100, lambda size: True) == 3

import pytest

from benchmarks.climb import climb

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

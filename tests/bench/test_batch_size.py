import pytest

from fbserve.bench.batch_size import climb_size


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

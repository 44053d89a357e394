import numpy as np
import pytest

from mltorch.numpy import mlpca, select_rank
from tests.simulated import noisy, thesis_set


@pytest.mark.parametrize("number", [2, 4, 5])
def test_finds_the_true_rank(rng, number):
    simulation = thesis_set(number, rng)
    X, options = simulation.measure(rng), {"sd": simulation.sd, "offset": simulation.offset}
    selection = select_rank(X, range(1, 5), **options)
    assert (selection.rank, selection.ranks) == (simulation.rank, [1, 2, 3, 4])
    assert (np.diff(selection.chi2) < 0).all()
    extra = simulation.offset is not None
    m, n = X.shape
    assert selection.dof.tolist() == [(m - p - extra) * (n - p - extra) for p in range(1, 5)]
    assert selection.fits[2].chi2 == mlpca(X, 2, **options).chi2
    assert "selected" in repr(selection).splitlines()[simulation.rank]


def test_says_so_when_every_rank_is_rejected(rng):
    X, sd = noisy(rng, 10, 4)
    with pytest.warns(UserWarning, match="sd is too small"):
        assert select_rank(X, [2, 4], sd=sd / 10).rank is None


@pytest.mark.parametrize(
    ("ranks", "error", "message"),
    [(3, TypeError, "range"), ([], ValueError, "empty"), ([1, 99], ValueError, "too high")],
)
def test_wrong_ranks(rng, ranks, error, message):
    with pytest.raises(error, match=message):
        select_rank(noisy(rng)[0], ranks)

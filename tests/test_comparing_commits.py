"""The verdicts of ``python -m bench --against``, and its table of optima."""

import math
import warnings

import pytest

from bench.optima import OPTIMA
from bench.outcome import Outcome, faults


def runs(*costs, chi2=100.0, n_iter=20, **more):
    return [Outcome([each], chi2, n_iter, **more) for each in costs]


EARLIER = runs(1.0, 1.1, 0.9, 1.0, 1.05)


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        (runs(1.0, chi2=100 + 1e-8, n_iter=23), []),
        (runs(0.1, chi2=90.0, n_iter=5), []),
        (runs(1.3), []),  # one round is too little to tell
        (runs(1.3, 1.3, 1.0, 1.3, 1.3), []),
        (runs(1.3, 1.3, 1.2, 1.3, 1.3), ["time"]),
        (runs(2.5), ["time"]),
        (runs(1.0, chi2=100.01), ["chi2 +0.01 %"]),
        (runs(1.0, chi2=math.nan), ["chi2 +nan %"]),
        (runs(1.0, n_iter=40, n_unconverged=1), ["not converged", "iterations"]),
        ([Outcome(failure="ValueError: no")], ["ValueError: no"]),
        ([Outcome()], ["no longer taken"]),
    ],
)
def test_only_what_is_worse_beyond_noise_is_marked(current, expected):
    assert faults("time", EARLIER, current) == expected


def test_memory_and_calls_have_limits_of_their_own():
    assert not faults("memory", runs(1e6), runs(4e6))
    assert faults("memory", runs(1e8), runs(1.3e8)) == ["memory"]
    assert faults("calls", [Outcome([60, 100])], [Outcome([50, 120])]) == ["calls"]
    assert not faults("calls", [Outcome()], [Outcome([50, 120])])


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", OPTIMA, ids=lambda case: case.name)
def test_one_start_ends_near_the_best_known_optimum_and_not_below(case):
    if not case.is_available:
        pytest.skip("MLTORCH_DATA does not name the folder of real data sets")
    assert -5e-4 < case.prepare(n_starts=1)().chi2 / case.chi2 - 1 < 0.1


@pytest.mark.thorough
@pytest.mark.parametrize("case", [a for a in OPTIMA if "rouge" in a.data], ids=lambda a: a.name)
def test_the_default_search_reaches_it_where_one_start_does_not(case, data_folder):
    with warnings.catch_warnings(action="ignore"):
        excess = [case.prepare(seed=seed)().chi2 / case.chi2 - 1 for seed in range(3)]
    assert abs(min(excess)) < 5e-4 and max(excess) < 0.01

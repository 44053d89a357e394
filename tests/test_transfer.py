import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from mltorch.numpy import kennard_stone, transfer


def instruments(rng):
    amounts = rng.random((30, 3))
    return amounts @ rng.random((3, 12)), amounts @ rng.random((3, 7)) + rng.random(7)


@pytest.mark.parametrize(
    "errors", [{}, {"sd": np.linspace(1, 2, 12), "secondary_sd": np.ones((4, 1))}]
)
def test_exact_spectra_are_carried_exactly_between_different_channels(rng, errors):
    first, second = instruments(rng)
    rows = kennard_stone(first[:20], 4)
    found = transfer(first[:20], second[rows], 3, standards=rows, **errors)
    assert_allclose(found.secondary, second[:20], atol=1e-8)
    assert_allclose(found.to_secondary(first[20:]), second[20:], atol=1e-8)
    second[25, 2] = np.nan
    assert_allclose(found.to_primary(second[20:]), first[20:], atol=1e-8)
    assert "channels=(12, 7)" in repr(found)


@pytest.mark.parametrize(
    "rows",
    [
        np.arange(4)[::-1],
        np.array([3, 2, 1, 0], np.uint8),
        np.array([3, 2, 1, 0], np.int16),
        pd.Series([3, 2, 1, 0], list("abcd")),
    ],
    ids=["reversed", "uint8", "int16", "series"],
)
def test_the_standards_may_be_any_array_of_row_numbers(rng, rows):
    first, second = instruments(rng)
    assert_allclose(transfer(first, second[3::-1], 3, standards=rows).secondary, second, atol=1e-7)


def test_kennard_stone_follows_its_definition(rng):
    X = rng.normal(size=(40, 3))
    distances = cdist(X, X)
    expected = sorted(np.unravel_index(distances.argmax(), distances.shape))
    while len(expected) < 9:
        expected.append(distances[expected].min(0).argmax())
    assert kennard_stone(X + 1e6, 9).tolist() == expected
    assert sorted(kennard_stone(np.ones((4, 2)), 4)) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rank": 4}, "at most 3"),
        ({"standards": None}, "standards="),
        ({"standards": [0, 0, 1, 2]}, "own place"),
        ({"standards": [0, 1, 2, 30]}, "own place"),
        ({"sd": 1}, "both"),
    ],
)
def test_wrong_use(rng, change, message):
    first, second = instruments(rng)
    with pytest.raises(ValueError, match=message):
        transfer(first, second[:4], **{"rank": 2, "standards": range(4)} | change)

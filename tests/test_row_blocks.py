"""A fit under low-rank errors is the same whether its rows are weighed together or in blocks."""

import pytest
import torch

import mltorch
from mltorch_kernels import cells


@pytest.mark.parametrize(
    ("shape", "dim", "constraints", "own_factors"),
    [
        ((30, 8), 1, None, True),  # with shared factors, a matrix needs no precision
        ((8, 30), 0, None, True),
        *(((5, 30, 4), 0, "nonnegative", own) for own in (False, True)),
        *(((5, 30, 4), 2, None, own) for own in (False, True)),
    ],
)
def test_blocks_change_nothing(monkeypatch, tune, shape, dim, constraints, own_factors):
    generator = torch.Generator().manual_seed(0)

    def rand(*sizes):
        return torch.rand(sizes, generator=generator, dtype=torch.float64)

    terms = ["ia", "ja", "ka"][: len(shape)]
    X = torch.einsum(",".join(terms) + "->" + "ijk"[: len(shape)], *(rand(k, 2) for k in shape))
    sd = 0.01 + 0.01 * rand(*shape)
    X = (X + sd * (rand(*shape) - 0.5)).masked_fill(rand(*shape) < 0.03, torch.nan)
    fibres = (*shape[:dim], *shape[dim + 1 :]) * own_factors
    errors = mltorch.noise.LowRank(sd, 0.02 * rand(*fibres, shape[dim], 2), dim)

    def fit():
        if X.ndim == 2:
            return mltorch.mlpca(X, 2, noise=errors, n_starts=3)
        return mltorch.parafac(X, 2, noise=errors, constraints=constraints, n_starts=3)

    routes, whole = tune(), fit()
    assert "blocks of rows" not in routes
    monkeypatch.setattr(cells, "_CPU_BLOCK", X.numel() // 4)
    blocked = fit()
    assert "blocks of rows" in routes
    assert blocked.converged
    torch.testing.assert_close(blocked.chi2, whole.chi2, rtol=1e-8, atol=0)
    torch.testing.assert_close(blocked.reconstruct(), whole.reconstruct(), rtol=0, atol=1e-5)

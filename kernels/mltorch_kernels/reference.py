"""The back end in plain PyTorch: for any device, and the standard the others are tested against."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from mltorch_kernels.cells import Cells
from mltorch_kernels.host import is_host
from mltorch_kernels.interface import Basis, Rows, Sweep
from mltorch_kernels.small import (
    REFINE_ABOVE,
    REFINEMENTS,
    amplification,
    inverse_factor,
    packed_products,
    solve,
    unpack,
)


def factored_blocks(
    cells: Cells, basis: Basis, rows: Rows, numbers_per_cell: int = 1
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """``(w, x, coefficients, inverse factors of the G_i)``, a block of rows at a time."""
    products = packed_products(basis.vectors)
    n, q = basis.vectors.shape
    for block, w, x in cells.blocks(max(numbers_per_cell, q * q // n)):
        if rows.inverse is None:
            yield w, x, rows.coefficients[block], inverse_factor(unpack(w @ products))
        else:
            yield w, x, rows.coefficients[block], rows.inverse[block]


def row_equations(cells: Cells, basis: Basis) -> tuple[Tensor, Tensor]:
    products = packed_products(basis.vectors)
    gram = products.new_empty(cells.shape[0], products.shape[1])
    rhs = products.new_empty(cells.shape[0], basis.vectors.shape[1])
    for rows, w, x in cells.blocks():
        gram[rows] = w @ products
        rhs[rows] = (w * basis.unshift(x)) @ basis.vectors
    return gram, rhs


def _solve_rows(w: Tensor, x: Tensor, basis: Basis, products: Tensor) -> Tensor:
    gram = unpack(w @ products)
    inverse = inverse_factor(gram)
    solved = solve(inverse, (w * basis.unshift(x)) @ basis.vectors)
    # Off the CPU, asking whether to refine would cost more than refining.
    if not is_host(w.device) or amplification(gram, inverse).max() > REFINE_ABOVE:
        for _ in range(REFINEMENTS):
            solved += solve(inverse, basis.residual(x, solved).mul_(w) @ basis.vectors)
    return solved


def sweep(cells: Cells, basis: Basis, given: Tensor | None = None) -> Sweep:
    (m, n), r, vectors = cells.shape, basis.n_free, basis.vectors
    q, products = vectors.shape[1], packed_products(vectors)
    coefficients, row_chi2 = vectors.new_empty(m, q), vectors.new_empty(m)
    gram, descent = vectors.new_zeros(n, r * (r + 1) // 2), vectors.new_zeros(n, r)
    energy = vectors.new_zeros(())
    for rows, w, x in cells.blocks(max(1, q * q // n)):
        solved = _solve_rows(w, x, basis, products) if given is None else given[rows]
        residual = basis.residual(x, solved)
        pull = w * residual
        regressors = basis.regressors(solved)
        coefficients[rows] = solved
        row_chi2[rows] = residual.mul_(pull).sum(1)
        energy += (w * x).mul_(x).sum()
        gram.addmm_(w.T, packed_products(regressors))
        descent.addmm_(pull.T, regressors)
    return Sweep(coefficients, row_chi2, energy, unpack(gram), descent)


def reduced_gram(cells: Cells, basis: Basis, rows: Rows) -> Tensor:
    (n, q), r = basis.vectors.shape, basis.n_free
    gram = basis.vectors.new_zeros(n, r * (r + 1) // 2)
    for w, _, coefficients, inverse in factored_blocks(cells, basis, rows, q):
        leverage = w * (inverse @ basis.vectors.T).square_().sum(1)
        reduced = w * (1 - leverage).clamp_(min=0)
        gram.addmm_(reduced.T, packed_products(basis.regressors(coefficients)))
    return unpack(gram)


def curvature(cells: Cells, basis: Basis, rows: Rows, direction: Tensor, exact: bool) -> Tensor:
    vectors, pinned = basis.vectors, basis.n_pinned
    rank = vectors.shape[1] - pinned
    product = torch.zeros_like(direction)
    for w, x, coefficients, inverse in factored_blocks(cells, basis, rows):
        regressors = basis.regressors(coefficients)
        change = regressors @ direction.T
        rhs = (w * change) @ vectors
        if exact:
            pull = basis.residual(x, coefficients).mul_(w)
            rhs[:, pinned:] -= pull @ direction[:, :rank]
        response = -solve(inverse, rhs)
        product.addmm_(change.addmm_(response, vectors.T).mul_(w).T, regressors)
        if exact:
            product[:, :rank] -= pull.T @ response[:, pinned:]
    return product

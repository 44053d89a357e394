"""The back end in plain PyTorch: for any device, and the standard the others are tested against."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from mltorch_kernels import reweighting
from mltorch_kernels.bounded import solve_bounded
from mltorch_kernels.cells import Cells
from mltorch_kernels.host import is_host
from mltorch_kernels.interface import (
    Basis,
    Bounded,
    Exact,
    Given,
    Rows,
    Sweep,
    given_for,
    where_exact,
)
from mltorch_kernels.small import (
    REFINE_ABOVE,
    REFINEMENTS,
    amplification,
    diagonal_blocks,
    inverse_factor,
    packed_products,
    solve,
    unpack,
)

_TEMPORARIES = 8  # of a block's size, under a loss


def _blocks(
    cells: Cells,
    basis: Basis,
    numbers_per_cell: int = 1,
    near: Tensor | None = None,
    is_safe: bool = False,
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Under a loss, the working weights and values at the coefficients `near`."""
    n, q = basis.vectors.shape[-2:]
    numbers_per_cell = max(numbers_per_cell, q * q // n)
    if cells.loss is None:
        yield from cells.blocks(numbers_per_cell, *basis.members)
        return
    assert near is not None
    for rows in cells.spans(max(numbers_per_cell, _TEMPORARIES), *basis.members):
        fitted = basis.fitted(near[..., rows, :])
        yield rows, *reweighting.working(cells.loss, cells.block(rows), fitted, is_safe)


def factored_blocks(
    cells: Cells, basis: Basis, rows: Rows, numbers_per_cell: int = 1, is_safe: bool = False
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """``(w, x, coefficients, inverse factors of the G_i)``, a block of rows at a time."""
    products = packed_products(basis.vectors)
    for block, w, x in _blocks(cells, basis, numbers_per_cell, rows.coefficients, is_safe):
        coefficients, inverse = rows.only(block)
        yield (
            w,
            x,
            coefficients,
            inverse_factor(unpack(w @ products)) if inverse is None else inverse,
        )


def row_equations(cells: Cells, basis: Basis, near: Tensor | None = None) -> tuple[Tensor, Tensor]:
    products, shape = packed_products(basis.vectors), (*basis.members, cells.shape[0])
    gram, rhs = (each.new_empty(*shape, each.shape[-1]) for each in (products, basis.vectors))
    for rows, w, x in _blocks(cells, basis, 1, near):
        gram[..., rows, :] = w @ products
        rhs[..., rows, :] = (w * basis.unshift(x)) @ basis.vectors
    return gram, rhs


def _solve_rows(w: Tensor, x: Tensor, basis: Basis, products: Tensor, given: Given) -> Tensor:
    if isinstance(given, Tensor):
        return given
    gram, rhs = unpack(w @ products), (w * basis.unshift(x)) @ basis.vectors
    if given is not None:
        return solve_bounded(gram, rhs, given)
    inverse = inverse_factor(gram)
    solved = solve(inverse, rhs)
    # Off the CPU, asking whether to refine would cost more than refining.
    if not is_host(w.device) or amplification(gram, inverse).max() > REFINE_ABOVE:
        for _ in range(REFINEMENTS):
            solved += solve(inverse, basis.residual(x, solved).mul_(w) @ basis.vectors)
    return solved


def _solved_blocks(cells: Cells, basis: Basis, given: Given) -> Iterator[tuple[Tensor, ...]]:
    """The coefficients, each row's chi², the energy, the weights and the weighted residual."""
    if (loss := cells.loss) is None:
        products = packed_products(basis.vectors)
        for rows, w, x in _blocks(cells, basis):
            solved = _solve_rows(w, x, basis, products, given_for(given, rows))
            weighted = w * (residual := basis.residual(x, solved))
            yield (
                solved,
                residual.mul_(weighted).sum(-1),
                (w * x).mul_(x).sum((-2, -1)),
                w,
                weighted,
            )
        return
    given = Bounded.free(basis, cells.shape[0]) if given is None else given
    for rows in cells.spans(_TEMPORARIES, *basis.members):
        block = cells.block(rows)
        if isinstance(given, Tensor):
            solved = given[..., rows, :]
        else:
            solved = reweighting.solve_rows(loss, block, basis, given.only(rows))
        terms = reweighting.terms_at(loss, block, fitted := basis.fitted(solved))
        energy = reweighting.energy(loss, terms, fitted).sum(-1)
        yield solved, terms.value.sum(-1), energy, terms.weight, terms.slope


def sweep(cells: Cells, basis: Basis, given: Given = None) -> Sweep:
    pieces, sums = [], list[Tensor]()
    for solved, chi2, energy, w, weighted in _solved_blocks(cells, basis, given):
        regressors = basis.regressors(solved)
        pieces.append((solved, chi2))
        terms = [energy, w.mT @ packed_products(regressors), weighted.mT @ regressors]
        sums = list(map(Tensor.add_, sums, terms)) if sums else terms
    axis = len(basis.members)
    per_row = (
        pieces[0] if len(pieces) == 1 else [torch.cat(a, axis) for a in zip(*pieces, strict=True)]
    )
    return Sweep(per_row[0], per_row[1], sums[0].expand(basis.members), unpack(sums[1]), sums[2])


def reduced_gram(cells: Cells, basis: Basis, rows: Rows) -> Tensor:
    vectors, r = basis.vectors, basis.n_free
    gram = vectors.new_zeros(*vectors.shape[:-1], r * (r + 1) // 2)
    for w, _, coefficients, inverse in factored_blocks(cells, basis, rows, vectors.shape[-1], True):
        leverage = w * whitened_basis(inverse, vectors).square_().sum(-2)
        reduced = w * (1 - leverage).clamp_(min=0)
        gram += reduced.mT @ packed_products(basis.regressors(coefficients))
    return unpack(gram)


def whitened_basis(inverse: Tensor, vectors: Tensor) -> Tensor:
    """``T_i v_j``, (m, q, n)."""
    return (inverse.flatten(-3, -2) @ vectors.mT).unflatten(-2, inverse.shape[-3:-1])


def hessian_product(
    cells: Cells, basis: Basis, rows: Rows, direction: Tensor, exact: Exact
) -> Tensor:
    vectors, pinned = basis.vectors, basis.n_pinned
    rank = vectors.shape[-1] - pinned
    product = torch.zeros_like(direction)
    for w, x, coefficients, inverse in factored_blocks(cells, basis, rows):
        regressors = basis.regressors(coefficients)
        change = regressors @ direction.mT
        rhs = (w * change) @ vectors
        if exact is not False:
            weighted = where_exact(exact, basis.residual(x, coefficients).mul_(w))
            rhs[..., pinned:] -= weighted @ direction[..., :rank]
        response = -solve(inverse, rhs)
        product += change.add_(response @ vectors.mT).mul_(w).mT @ regressors
        if exact is not False:
            product[..., :rank] -= weighted.mT @ response[..., pinned:]
    return product


def hessian(cells: Cells, basis: Basis, rows: Rows, exact: Exact) -> Tensor:
    (n, q), r = basis.vectors.shape[-2:], basis.n_free
    matrix = basis.vectors.new_zeros(*basis.members, n * r, n * r)
    for w, x, coefficients, inverse in factored_blocks(cells, basis, rows, max(1, q * r // 4)):
        whitened = whitened_basis(inverse, basis.vectors).mul_(w.unsqueeze(-2))
        weighted = None
        if exact is not False:
            weighted = where_exact(exact, basis.residual(x, coefficients).mul_(w))
        eliminate(matrix, coupling(basis, Rows(coefficients, inverse), whitened, weighted))
        diagonal_blocks(matrix, n).add_(
            unpack(w.mT @ packed_products(basis.regressors(coefficients)))
        )
    return matrix


def coupling(basis: Basis, rows: Rows, whitened: Tensor, weighted: Tensor | None) -> Tensor:
    """``T_i`` times the mixed derivative of chi²/2 in row i and the basis, (m, q, n r).

    `whitened` is ``T_i Vᵀ P_i``, and `weighted` the weighted residual or None for Gauss-Newton.
    """
    product = whitened[..., None] * basis.regressors(rows.coefficients)[..., None, None, :]
    if weighted is not None and rows.inverse is not None:
        inverse = rows.inverse[..., None, basis.n_pinned :]
        product[..., : inverse.shape[-1]].addcmul_(weighted[..., None, :, None], inverse, value=-1)
    return product.flatten(-2)


def eliminate(matrix: Tensor, couplings: Tensor) -> Tensor:
    """The Schur complement, in place: each row takes away the square of its whitened coupling."""
    stacked = couplings.flatten(-3, -2)
    return (matrix.baddbmm_ if matrix.ndim > 2 else matrix.addmm_)(stacked.mT, stacked, alpha=-1)

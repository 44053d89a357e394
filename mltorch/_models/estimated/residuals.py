"""A fit's weighted squared residuals, and the degrees of freedom that its leverages leave them.

A cell's squared residual, in units of its sd, has the expectation 1 - h for a leverage h. Here
``1 - h = (1 - h_row)(1 - h_column)``, of the regressions that give a row its scores and a column
its loadings, each averaged over the cells that are summed. That is exact for a complete matrix
whose sd is a row profile times a column profile. Constraints are not allowed for.

A batch has its members' axis in front of every tensor.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mltorch._models.factorisation import Factorisation
from mltorch_kernels.cells import Cells, Index, Stacked
from mltorch_kernels.small import inverse_factor, pack, packed_products, unpack

_MOST_ROWS = 200  # enough for a median
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_REJECTED = 6.0  # sd; the usual 9 median absolute deviations of the biweight midvariance
# E[u z²] / E[u] for a standard normal z and its biweight u.
_CONSISTENCY = (1 - 6 / _REJECTED**2 + 15 / _REJECTED**4) / (
    1 - 2 / _REJECTED**2 + 3 / _REJECTED**4
)


class Fitted(NamedTuple):
    """The fitted values are ``scores @ vectors.mT``, in the cells' `value_unit`."""

    scores: Tensor  # (m, p)
    vectors: Tensor  # (n, p)
    free_scores: slice  # the components that a row's regression solves for
    free_vectors: slice  # and a column's
    tensor: Factorisation | None  # the model, if it has more than two modes
    scale: Tensor  # (1, p): what its sample basis was divided by

    @staticmethod
    def of(model: Factorisation, fit: Any, cells: Cells) -> Fitted:
        """An offset is one more component, with ones on its other side."""
        model = model.mapped(lambda each: each.nan_to_num(0, 0, 0))
        scores, vectors = model.factors[:2]
        if is_tensor := len(model.factors) > 2:
            vectors = model.each(Factorisation.sample_basis).flatten(len(model.batch) + 1).mT
        by_row, by_column = (getattr(fit, name, None) for name in ("row_offset", "column_offset"))
        if by_row is not None:
            scores = torch.cat((by_row.nan_to_num(0)[..., None], scores), -1)
            vectors = pad(vectors, (1, 0), value=1.0)
        if by_column is not None:
            scores = pad(scores, (0, 1), value=1.0)
            vectors = torch.cat((vectors, by_column.nan_to_num(0)[..., None]), -1)
        scale = vectors.abs().amax(-2, keepdim=True)
        scale = scale.where(scale > 0, 1)
        return Fitted(
            scores * (scale / cells.value_unit),
            vectors / scale,
            slice(None if by_column is None else -1),
            slice(int(by_row is not None), None),
            model if is_tensor else None,
            scale,
        )

    def regressors(self) -> tuple[Tensor, Tensor]:
        """Those of each column's regression, (m, r), and of each row's, (n, q)."""
        return self.scores[..., self.free_vectors], self.vectors[..., self.free_scores]

    def values(self, rows: Index) -> Tensor:
        return self.scores[..., rows, :] @ self.vectors.mT

    def turned_to(self, other: Fitted) -> Fitted:
        """The same values, with the vectors rotated to lie nearest the other's (Procrustes)."""
        vectors, triangle = torch.linalg.qr(self.vectors)
        left, _, right = torch.linalg.svd(vectors.mT @ other.vectors)
        turn = left @ right
        return self._replace(scores=self.scores @ triangle.mT @ turn, vectors=vectors @ turn)


class Sums(NamedTuple):
    """For each group of cells: the columns, the rows, or the two terms of a variance."""

    squares: Tensor  # Σ (residual / sd)²
    n_cells: Tensor
    own: Tensor  # the sum of the leverages that grow with this group's weight
    other: Tensor  # and of those in its own regression


def slice_sums(
    cells: Cells,
    fitted: Fitted,
    counts: tuple[Tensor, Tensor],
    by_rows: bool,
    is_separable: bool,
    expected: Tensor | None,
) -> tuple[Sums | None, Sums]:
    """Of the rows, if wanted, and of the columns. `counts` are their observed cells."""
    scores, vectors = fitted.regressors()
    products, needs_grams = packed_products(vectors), by_rows or fitted.tensor is not None
    row_squares, row_weight = scores.new_empty(2, *scores.shape[:-1])
    squares, inverses, grams = scores.new_zeros(()), scores.new_zeros(()), scores.new_zeros(())
    for rows, w, x in cells.blocks():
        own = _squares(_residual(x, fitted, rows), w, cells, expected)
        squares, row_squares[..., rows] = squares + own.sum(-2), own.sum(-1)
        if is_separable:
            row_weight[..., rows] = w[..., 0]
            continue
        inverses = inverses + _down(w, pack(_inverse(unpack(_across(w, products)))))
        if needs_grams:
            grams = grams + _down(w, packed_products(scores[..., rows, :]))
    if is_separable:  # all rows then have the same leverages
        profile = w[..., :1, :] / w[..., :1, :1]
        white = vectors @ inverse_factor(vectors.mT * profile @ vectors).mT
        in_rows = white.square().sum(-1) * profile[..., 0, :] * scores.shape[-2]
        if needs_grams:
            grams = profile.mT * pack(scores.mT * row_weight[..., None, :] @ scores)[..., None, :]
    else:
        in_rows = _forms(inverses, vectors)
    unit = (cells.value_unit / cells.sd_unit) ** 2
    in_columns = counts[1].clamp(max=scores.shape[-1])
    if needs_grams:
        covariance = _column_covariance(unpack(grams), fitted)
        in_columns = (covariance * unpack(grams)).sum((-2, -1))
    columns = Sums(squares * unit, counts[1], in_rows, in_columns)
    if not by_rows:
        return None, columns
    packed, of_rows = pack(covariance), torch.empty_like(row_squares)
    if is_separable:
        of_rows = _forms(profile @ packed, scores) * row_weight
    else:
        for rows, w, _ in cells.blocks():
            of_rows[..., rows] = _forms(_across(w, packed), scores[..., rows, :])
    solved = counts[0].clamp(max=vectors.shape[-1])
    return Sums(row_squares * unit, counts[0], of_rows, solved), columns


def signal_sums(
    cells: Cells,
    fitted: Fitted,
    weighted_by: Fitted | None,
    proportion: Tensor,
    expected: Tensor | None,
) -> tuple[Sums, Tensor, Tensor]:
    """Of the constant and the proportional term, each cell counting by the term's share t in it.

    The sd were made from the values of `weighted_by`, or else from the data. Also returns Σ t² for
    the proportional term, and the largest relative change of a variance since then.
    """
    scores, vectors = fitted.regressors()
    unit = (cells.value_unit / cells.sd_unit) ** 2
    products, factor = packed_products(vectors), (proportion.square() * unit)[..., None, None]
    totals, grams, drift = scores.new_zeros(()), scores.new_zeros(()), torch.zeros_like(proportion)
    for rows, w, x in cells.blocks():
        values, scaled = fitted.values(rows), w * factor
        squares = _squares(x - values, w, cells, expected)
        share = (x.square() if weighted_by is None else weighted_by.values(rows).square_()).mul_(
            scaled
        )
        drift = drift.maximum(values.square_().mul_(scaled).sub_(share).abs_().amax((-2, -1)))
        both, own = (w, torch.mul(w, share, out=values)), packed_products(scores[..., rows, :])
        row_grams = unpack(torch.stack([_across(each, products) for each in both]))
        grams = grams + torch.stack([_down(each, own) for each in both])
        in_rows = (_inverse(row_grams[0]) * row_grams).sum((-3, -2, -1))
        sums = [_sum(squares), _sum(scaled.sign_()), _sum(squares.mul_(share)), _sum(share)]
        totals = totals + torch.stack([*sums, _sum(share.square_()), *in_rows])
    grams = unpack(grams)
    in_columns = (_column_covariance(grams[0], fitted) * grams).sum((-3, -2, -1))
    pairs = totals[0:3:2] * unit, totals[1:4:2], totals[5:], in_columns
    return Sums(*(torch.stack((a - part, part), -1) for a, part in pairs)), totals[4], drift


def spreads(cells: Cells, axis: int, counts: Tensor) -> Tensor:
    """The variance of each column's values (axis -2) or each row's (-1), in units of their sd.

    It is zero where they are all the same. Under a robust loss it comes from their median absolute
    deviation, so that a gross outlier stands out from the start.
    """
    lead = [cells.n_sources] * isinstance(cells, Stacked)
    size = cells.shape[axis == -2]
    weights, means, squares = torch.zeros(3, *lead, size, dtype=cells.dtype, device=cells.device)
    for rows, w, x in cells.blocks():
        own = slice(None) if axis == -2 else rows
        weights[..., own] += w.sum(axis)
        means[..., own] += (w * x).sum(axis)
    means = (means / weights).nan_to_num(0)
    for rows, w, x in cells.blocks():
        own = slice(None) if axis == -2 else rows
        squares[..., own] += (x - means[..., own].unsqueeze(axis)).square_().mul_(w).sum(axis)
    rounding = (100 * torch.finfo(cells.dtype).eps * means).square() * weights
    variance = squares.where(squares > rounding, 0) / counts.clamp(min=1)
    if cells.loss is not None:
        robust = torch.empty_like(variance)
        if axis == -2:
            step = math.ceil(cells.shape[0] / min(_MOST_ROWS, cells.rows_at_once))
            robust = _median_square(
                *cells.load(torch.arange(0, cells.shape[0], step, device=cells.device)), axis
            )
        else:
            for rows, w, x in cells.blocks():
                robust[..., rows] = _median_square(w, x, axis)
        variance = variance.where(~(robust > 0), robust.minimum(variance))
    return variance * (cells.value_unit / cells.sd_unit) ** 2


def _median_square(w: Tensor, x: Tensor, axis: int) -> Tensor:
    x = x.where(w > 0, math.nan)
    deviations = x.sub_(x.nanmedian(axis, keepdim=True).values).square_().mul_(w)
    return deviations.nanmedian(axis).values / _MEDIAN_SQUARE


def _residual(x: Tensor, fitted: Fitted, rows: slice) -> Tensor:
    add = torch.baddbmm if x.ndim == 3 else torch.addmm
    return add(x, fitted.scores[..., rows, :], fitted.vectors.mT, alpha=-1)


def _squares(residual: Tensor, w: Tensor, cells: Cells, expected: Tensor | None) -> Tensor:
    """Weighted, in place. Under a robust loss, `expected` is the mean of ``(residual / sd)²``.

    An outlier then counts as an ordinary cell: its square gives way to the expected one by Tukey's
    biweight. So the sd is that of the ordinary cells, and is consistent if those are normal.
    """
    squares = residual.square_().mul_(w)
    if expected is None:
        return squares
    expected = expected * (cells.sd_unit / cells.value_unit) ** 2
    trust = (1 - squares / (_REJECTED**2 * expected)).clamp_(min=0).square_()
    return squares.div_(_CONSISTENCY).sub_(expected).mul_(trust).add_(expected).mul_(w > 0)


def _sum(block: Tensor) -> Tensor:
    return block.sum((-2, -1))


def _across(w: Tensor, thin: Tensor) -> Tensor:
    """``w @ thin``. BLAS is half as quick again with the thin matrix on the left."""
    return (thin.mT.contiguous() @ w.mT).mT


def _down(w: Tensor, thin: Tensor) -> Tensor:
    """``w.mT @ thin``, likewise."""
    return (thin.mT @ w).mT


def _inverse(grams: Tensor) -> Tensor:
    root = inverse_factor(grams)
    return root.mT @ root


def _forms(packed: Tensor, vectors: Tensor) -> Tensor:
    """``vᵀ A v`` for each packed matrix and its vector."""
    return (unpack(packed) * vectors[..., None] * vectors[..., None, :]).sum((-2, -1))


def _column_covariance(grams: Tensor, fitted: Fitted) -> Tensor:
    """(n, p, p): of each column's vector, given the scores and the columns' Gram matrices.

    In a tensor the vector moves with a row of each further factor, whose regression pools all the
    columns of its slice. The modes combine as ``1 - h = Π (1 - h_mode)``.
    """
    if (model := fitted.tensor) is None:
        return _inverse(grams)
    lead, sizes = len(model.batch), [each.shape[-2] for each in model.factors[1:]]
    grams, total = grams.unflatten(lead, sizes), None
    for mode, factor in enumerate(model.factors[1:]):
        rank = factor.shape[-1]
        identity = torch.eye(rank, dtype=factor.dtype, device=factor.device)
        factors = list(model.factors)
        factors[mode + 1] = identity.expand(*model.batch, rank, rank)
        basis = Factorisation(factors, model.core).each(Factorisation.sample_basis)
        # The derivative of a column's vector in its row of this factor, (*sizes, p, rank).
        jacobian = basis.movedim(lead, -1).unsqueeze(-1).transpose(lead + mode, -1)
        jacobian = jacobian / fitted.scale.view(*model.batch, *[1] * len(sizes), -1, 1)
        others = [lead + k for k in range(len(sizes)) if k != mode]
        pooled = (jacobian.mT @ grams @ jacobian).sum(others, keepdim=True)
        own = jacobian @ _inverse(pooled) @ jacobian.mT
        total = own if total is None else total + own - total @ grams @ own
    assert total is not None
    return (total + total.mT).reshape(*model.batch, math.prod(sizes), *total.shape[-2:]) / 2

"""MLPCA under the covariance ``diag(sd²) + F Fᵀ``, as a wider fit under independent errors.

The chi² of a row's residual r is the least of ``|(r - F a) / sd|² + |a|²`` over a. So F joins the
basis as pinned vectors, and the ridge on a is the misfit of k pseudo-columns of zeros, in which
those vectors are the identity.

The pseudo-columns get loadings too, which changes no model: ``(V, W)`` and ``(V - F W, 0)`` span
the same space together with ``(F, I)``. Held at zero, they would let ALS move V along F only at a
crawl. This is parameter expansion (Liu, Rubin and Wu 1998).
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from mltorch._data.scaling import sample_rows
from mltorch._data.validation import Observations, validate
from mltorch._models.bilinear import Layout
from mltorch._models.mlpca.gaps import Core
from mltorch._models.mlpca.search import Unknowns, independent_starts, solve_independent
from mltorch._models.mlpca.starts import Guess
from mltorch._objective.choice import solving
from mltorch._solvers.options import Options
from mltorch._utils.settings import note_route
from mltorch.noise._precision import Latent
from mltorch_kernels.cells import Cells, Index, Pair, distinct
from mltorch_kernels.small import weighted_qr


def solve_latent(
    given: Observations, core: Core, layout: Layout, init: str | Guess, options: Options
) -> Unknowns | None:
    """None if the errors have no such form, or if it does not suit them."""
    assert given.precision is not None
    if given.is_batch or (latent := given.precision.latent()) is None:
        return None
    cells, k, is_turned = given.cells, latent.factors.shape[1], latent.dim == 0
    unit = _typical_sd(given, latent)
    widened = validate(_widened(cells, latent, unit))
    # The pseudo-columns' weights could then erase those of a very noisy row.
    if widened.sd_spread**2 > 0.05 / torch.finfo(cells.dtype).eps:
        return None
    note_route("latent factors")
    if isinstance(init, Guess):
        if is_turned:
            with solving(cells):
                start = independent_starts(given, core, layout, init, options)(1)[0]
            offset = start[..., -1] * cells.value_unit if layout.row_offset else None
            init = Guess(start[..., : layout.rank], offset, False)
        init = init.mapped(lambda each: pad(each.movedim(1, -1), (0, k)).movedim(-1, 1))
    factors = latent.factors.to(cells.device, cells.dtype) / unit
    found = _solve(widened, factors, layout.transpose() if is_turned else layout, init, options)
    return found._replace(rows=found.columns, columns=found.rows) if is_turned else found


def _typical_sd(given: Observations, latent: Latent) -> float:
    """Any would do for the pseudo-columns, but even weights take the quickest route."""
    sd = latent.sd(slice(1)).to(given.cells.device, given.cells.dtype)
    middle = sd.where(sd.isfinite() & (sd > 0), torch.nan).nanmedian()
    return float(given.cells.team.broadcast(middle.nan_to_num(given.sd_range[0])))


def _widened(cells: Cells, latent: Latent, unit: float) -> Cells:
    """With the independent part's sd, the fibres as rows, and pseudo-columns whose sd is `unit`."""
    k = latent.factors.shape[1]

    def widen(rows: Index, values: Tensor, _: Tensor) -> Pair:
        values, sd = (each.movedim(latent.dim, 1) for each in (values, latent.sd(rows)))
        sd = distinct(sd).to(cells.device, cells.dtype).expand(-1, values.shape[1])
        return pad(values, (0, k)), pad(sd, (0, k), value=unit).expand(len(values), -1)

    wider = cells.mapped(widen)
    if wider.values.is_meta:
        shape = wider.values.new_empty(len(cells.values), cells.shape[1] + k)
        wider = replace(wider, values=shape, sd=shape)
    return wider


def _solve(
    widened: Observations, factors: Tensor, layout: Layout, init: str | Guess, options: Options
) -> Unknowns:
    (n, k), rank, cells = factors.shape, layout.rank, widened.cells
    seen = widened.row_counts > k, widened.column_counts > 0
    if not seen[1].all():
        widened = widened._replace(cells=(cells := replace(cells, kept_columns=seen[1])))
    pinned = torch.cat((factors, torch.eye(k, dtype=cells.dtype, device=cells.device)))
    if layout.row_offset:
        pinned = torch.column_stack((pinned, pad(pinned.new_ones(n), (0, k))))
    pinned, triangle = weighted_qr(pinned, sample_rows(cells).column_weight)
    core = Core(widened, seen, [], widened.n_observed, None)
    found = solve_independent(
        widened, core, Layout(rank, True, layout.column_offset, pinned), init, options
    )
    rows = found.rows[..., :rank]
    if layout.row_offset:
        rows = torch.cat((rows, found.rows[..., -1:] / triangle[-1, -1]), 2)
    return found._replace(rows=rows, columns=found.columns[:, :n] - factors @ found.columns[:, n:])

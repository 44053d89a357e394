"""Which objective and which kernels serve some data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch

from mltorch._data.validation import Observations
from mltorch._objective.base import Correlation, Objective
from mltorch._objective.chunked import Blocked, Chunked
from mltorch._objective.correlated import Correlated
from mltorch._objective.independent import Independent
from mltorch._utils.settings import note_route, settings
from mltorch.noise._rowwise import RowwisePrecision
from mltorch_kernels import reference
from mltorch_kernels.cells import Cells, Stacked, row_blocks
from mltorch_kernels.choice import Choice, choose
from mltorch_kernels.dispatch import using
from mltorch_kernels.homoscedastic import Homoscedastic
from mltorch_kernels.host import is_host


def kernels_for(cells: Cells) -> Choice:
    choice = choose(cells.n_cells * cells.n_sources, cells.device, cells.dtype)
    if cells.loss and choice.name == "triton":
        return Choice("torch", reference, "the Triton kernels have only the sum of squares")
    return choice


@contextmanager
def solving(cells: Cells, tracked: bool = False) -> Iterator[None]:
    """Around the engine's work.

    Unless `tracked`, autograd cannot take its results, and they must not be changed in place.
    """
    forms = kernels_for(cells).forms if is_host(cells.device) else None
    mode = torch.no_grad() if tracked else torch.inference_mode()  # which makes each call cheaper
    # A member that has gone wrong shows as NaN, and must not stop the others.
    with mode, using(forms), np.errstate(all="ignore"):
        yield


def objective_of(cells: Cells) -> Objective:
    """Under independent errors."""
    backend = kernels_for(cells).backend

    def of_chunk(rows: slice, chunk: Cells) -> Objective:
        return Independent(chunk, backend)

    return of_chunk(slice(None), cells) if cells.is_whole else Chunked(cells, of_chunk)


def sample_objective(whole: Objective, sample: Cells) -> Objective:
    """Under independent errors, for some rows of the `whole`."""
    if isinstance(whole, Independent) and isinstance(whole.backend, Homoscedastic):
        return Independent(sample, whole.backend.on(sample))
    return objective_of(sample)


def multiway_objective(
    given: Observations, cells: Cells, order: Sequence[int], tol: float
) -> Objective:
    """`cells` are those `given`, with their modes in `order`."""
    precision, sd = given.precision, given.sd_range[0]
    if isinstance(precision, RowwisePrecision):

        def of_chunk(rows: slice, chunk: Cells) -> Objective:
            return Correlated(chunk, Correlation(precision.of_part(rows, chunk), order))

        return Chunked(cells, of_chunk, Correlation(precision, order), shares_gram=True)
    if precision is not None:
        return _correlated(cells, Correlation(precision, order))
    if not _is_homoscedastic(given, cells):
        return objective_of(cells)

    note_route("homoscedastic")
    general = kernels_for(cells).backend

    def with_equal_weights(rows: slice, chunk: Cells) -> Objective:
        return Independent(chunk, Homoscedastic(chunk, sd, general, tol))

    if cells.is_whole:
        return with_equal_weights(slice(None), cells)
    return Chunked(cells, with_equal_weights, shares_gram=True)


def _correlated(cells: Cells, correlation: Correlation) -> Objective:
    """In blocks of rows, if there are several and the precision can be cut."""
    precision, order = correlation
    spans = list(row_blocks(*cells.shape, cells.device))
    is_plain = cells.is_whole and cells.kept_rows is None and cells.row_weights is None
    if len(spans) == 1 or not is_plain or isinstance(cells, Stacked):
        return Correlated(cells, correlation)
    blocks = []
    for rows in spans:
        if (part := precision.narrowed(order[0], rows)) is None:
            return Correlated(cells, correlation)
        own = replace(cells, values=cells.values[rows], sd=cells.sd[rows])
        blocks.append((Correlated(own, Correlation(part, order)), rows))
    note_route("blocks of rows")
    return Blocked(cells, blocks, correlation)


def _is_homoscedastic(given: Observations, cells: Cells) -> bool:
    limits, n_cells = settings(), cells.n_cells
    if given.sd_spread != 1 or cells.loss or isinstance(cells, Stacked):
        return False
    # PyTorch's general kernels take about ten times as long as the compiled ones.
    if n_cells * (1 if kernels_for(cells).forms else 10) < limits.least_homoscedastic:
        return False
    if cells.complete or not cells.is_whole:
        return cells.complete
    # Taking the gaps back out of a slice's sums cancels badly if they are most of it.
    is_dense = all(
        2 * len(counts) * int(counts.min()) >= n_cells for counts in given.slice_counts()
    )
    cost = (
        limits.cells_per_gap * (n_cells - given.n_observed) + limits.cells_per_row * cells.shape[0]
    )
    return is_dense and cost <= n_cells

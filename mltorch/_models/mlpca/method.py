"""MLPCA's part in the pipeline."""

from __future__ import annotations

import math
from typing import Any, Literal

import torch
from torch import Tensor

from mltorch._data.samples import Samples
from mltorch._data.tensors import as_tensor, checked_matrix, narrow, whole_number, working_dtype
from mltorch._data.validation import Observations
from mltorch._models.bilinear import Layout
from mltorch._models.factorisation import Factorisation
from mltorch._models.hidden import warn_of_hidden
from mltorch._models.method import Method, Solved
from mltorch._models.mlpca.correlated import solve_correlated
from mltorch._models.mlpca.factors import Factors, canonical, chosen
from mltorch._models.mlpca.gaps import Core, find_core, is_connected_closely
from mltorch._models.mlpca.result import MLPCABatch, MLPCAFit
from mltorch._models.mlpca.search import is_wide, solve_independent
from mltorch._models.mlpca.starts import Guess
from mltorch._models.result import summary
from mltorch._models.short import warn_of_short
from mltorch._solvers.options import Options
from mltorch_kernels.choice import loaded_forms
from mltorch_kernels.dispatch import using

Offset = Literal["columns", "rows", "both"] | None


class MLPCA(Method):
    kind, batch_kind = MLPCAFit, MLPCABatch

    def __init__(self, samples: Samples, rank: int, offset: Offset) -> None:
        if len(samples.shape) <= 2 or not samples.shape.numel():
            checked_matrix(samples.like)
        super().__init__(samples, len(samples.shape) - 2)
        self._layout = checked_layout(self.shape, rank, offset)
        self.title = f"MLPCA of rank {self._layout.rank}"

    def start(self, init: Any) -> str | Guess:
        if isinstance(init, str) and init in ("auto", "svd", "random"):
            return "svd" if init == "auto" else init
        if init is None or isinstance(init, str):
            raise ValueError(
                f'init must be "auto", "svd", "random", a fit or loadings, not {init!r}.'
            )
        is_fit, n = isinstance(init, MLPCAFit | MLPCABatch), self.shape[1]
        loadings = init.loadings.detach() if is_fit else as_tensor(init, "init")
        fits_batch = loadings.shape[:-2] in ((), self.batch)
        if loadings.shape[-2:-1] != (n,) or not (fits_batch and loadings.numel()):
            each = f", or that for each of its {tuple(self.batch)} members" * bool(self.batch)
            raise ValueError(
                f"init has loadings of shape {tuple(loadings.shape)}, but X needs ({n}, rank): "
                f"one row for each of its columns{each}."
            )
        offset = init.column_offset if is_fit else None
        offset = None if offset is None else offset.detach().reshape(-1, n)
        return Guess(loadings.reshape(-1, *loadings.shape[-2:]), offset, False)

    def regular(self, observed: Tensor, start: Any) -> Tensor:
        layout = self._layout
        is_enough = observed.sum(2).amin(1) >= layout.per_row
        is_enough &= observed.sum(1).amin(1) >= layout.per_column
        has_dof = observed.sum((1, 2)) > layout.n_parameters(*self.shape)
        return is_enough & has_dof & is_connected_closely(observed)

    def _core(self, given: Observations) -> Core:
        layout = self._layout
        if given.is_batch:
            counts = given.row_counts, given.column_counts
            dof = counts[0].sum(1) - layout.n_parameters(*self.shape)
            return Core(given, (counts[0] > 0, counts[1] > 0), [], given.n_observed, dof)
        # Peeling begins with the longer side, so that the transpose gets the same fit.
        if is_wide(given.cells):
            core = find_core(given.transpose(), layout.transpose()).transpose()
        else:
            core = find_core(given, layout)
        if core.set_aside:
            rows, columns = given.row_counts == 0, given.column_counts == 0
            warn_of_short("row", "scores", ~core.kept[0], rows, layout.rank)
            warn_of_short("column", "loadings", ~core.kept[1], columns, layout.rank)
        return core

    def solve(self, observations: Observations, start: Any, options: Options) -> Solved:
        given, layout, core = observations, self._layout, self._core(observations)
        options = options.expecting(core.dof, self.has_errors)
        solve = solve_independent if given.precision is None else solve_correlated
        rows, columns, solution, to_chi2, kernels = solve(given, core, layout, start, options)
        fields = summary(solution, to_chi2, rows, self.dtype, given.is_batch)
        with using(loaded_forms(rows.device)):
            if given.is_batch:
                fields |= canonical(rows, columns, layout, None, given.cells.value_unit)._asdict()
            else:
                fields |= self._reported(given, core, rows[0], columns[0]) | {"_kernels": kernels}
        fields |= {"dof": core.dof, "_known_rows": core.kept[0], "_known_columns": core.kept[1]}
        return Solved(fields, solution, core.dof)

    def _reported(
        self, given: Observations, core: Core, rows: Tensor, columns: Tensor
    ) -> dict[str, Any]:
        seen_rows = seen_columns = axis_rows = None
        if core.set_aside:
            seen_rows, seen_columns = given.row_counts > 0, given.column_counts > 0
            axis_rows = core.kept[0][seen_rows]
        rows, columns = chosen(rows, seen_rows), chosen(columns, seen_columns)
        factors = canonical(
            rows, columns, self._layout, axis_rows, given.cells.value_unit, self.team
        )
        return _as_reported(factors, seen_rows, seen_columns, self.dtype)

    def blank(self) -> dict[str, Any]:
        (m, n), (rank, has_rows, has_columns, _) = self.shape, self._layout
        nan = self.like.new_full((), math.nan, dtype=working_dtype(self.like.device))
        return {
            "scores": nan.expand(m, rank),
            "loadings": nan.expand(n, rank),
            "singular_values": nan.expand(rank),
            "row_offset": nan.expand(m) if has_rows else None,
            "column_offset": nan.expand(n) if has_columns else None,
            "dof": nan.new_zeros((), dtype=torch.int64),
            "_known_rows": (nan == 0).expand(m),
            "_known_columns": (nan == 0).expand(n),
        }

    def factorisation(self, fit: Any) -> Factorisation:
        return Factorisation([fit.scores, fit.loadings])

    def diagnose(self, fit: Any, observations: Observations) -> None:
        known = fit._known_rows, fit._known_columns
        offsets = [each for each in (fit.row_offset, fit.column_offset) if each is not None]
        warn_of_hidden(observations, self.factorisation(fit), known, fit.objective, (), offsets)


def checked_layout(shape: torch.Size, rank: int, offset: Offset) -> Layout:
    if not (offset is None or (isinstance(offset, str) and offset in ("columns", "rows", "both"))):
        raise ValueError(f'offset must be None, "columns", "rows" or "both", not {offset!r}.')
    layout = Layout(
        whole_number(rank, "rank", 1), offset in ("rows", "both"), offset in ("columns", "both")
    )
    highest = min(shape[0] - layout.column_offset, shape[1] - layout.row_offset)
    if layout.rank > highest:
        raise ValueError(
            f"rank={rank} is too high: X of shape {tuple(shape)} with offset={offset!r} allows "
            f"at most {highest}. Lower the rank."
        )
    return layout


def _as_reported(
    factors: Factors, seen_rows: Tensor | None, seen_columns: Tensor | None, dtype: torch.dtype
) -> dict[str, Any]:
    """In the user's dtype, with NaN for each row and column that was never observed."""

    def spread(values: Tensor | None, seen: Tensor | None) -> Tensor | None:
        if values is None:
            return None
        values = narrow(values, dtype)
        if seen is None or seen.all():
            return values.contiguous()
        return values.new_full((len(seen), *values.shape[1:]), math.nan).index_put_((seen,), values)

    return {
        "scores": spread(factors.scores, seen_rows),
        "loadings": spread(factors.loadings, seen_columns),
        "singular_values": narrow(factors.singular_values, dtype),
        "row_offset": spread(factors.row_offset, seen_rows),
        "column_offset": spread(factors.column_offset, seen_columns),
    }

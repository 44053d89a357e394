"""Calibration transfer as a missing-data problem (Andrews 1997, section 6.4.3)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mltorch._calibration.scoring import span_of_columns
from mltorch._calibration.unequal import loss_without_errors, warn_of_missing_errors
from mltorch._data.boundary import by_label
from mltorch._data.labels import Axis, Labels
from mltorch._data.likelihood import refuse_counts
from mltorch._data.roles import applied_to, new_samples
from mltorch._data.sampling import as_selection
from mltorch._data.tensors import as_matrix, as_tensor, whole_number, working_dtype
from mltorch._inference.projection import fitted_values, project
from mltorch._models.hidden import with_remedy
from mltorch._models.mlpca.fit import mlpca
from mltorch._models.mlpca.result import MLPCAFit
from mltorch._models.result import Result
from mltorch._solvers.options import check_passed_on
from mltorch.noise import Noise
from mltorch.noise._joined import joined
from mltorch.noise._rebuild import given_errors
from mltorch.noise._usual import usual_errors


@dataclass(frozen=True, eq=False, repr=False)
class Transfer(Result):
    """What `transfer` returns.

    Attributes
    ----------
    fit : MLPCAFit
        Of both instruments' channels side by side, the primary's first.
    secondary : (m, n2)
        Every calibration sample as the secondary instrument would have measured it.
    """

    fit: MLPCAFit
    _width: int
    _usual: tuple[Noise | None, Noise | None]
    _losses_without_errors: tuple[float, float] = 1.0, 1.0

    @property
    def secondary(self) -> Tensor:
        return self.fit.reconstruct()[:, self._width :]

    @by_label(X=applied_to(like="secondary"))
    def to_primary(self, X: Any, *, sd: Any = None, noise: Noise | None = None) -> Tensor:
        """New spectra of the secondary instrument, as the primary would have measured them."""
        return self._carried(X, 1, given_errors(sd, noise))

    @by_label(X=new_samples)
    def to_secondary(self, X: Any, *, sd: Any = None, noise: Noise | None = None) -> Tensor:
        """The reverse of `to_primary`."""
        return self._carried(X, 0, given_errors(sd, noise))

    def _with_labels(self, labels: Labels | None) -> Transfer:
        """The columns of `fit` get none, since two instruments may use the same."""
        of_fit = labels and {"X": (labels["X"][0], Axis(len(self.fit.loadings)))}
        return replace(self, fit=self.fit._with_labels(of_fit), _labels=labels)

    def _carried(self, X: Any, source: int, errors: Noise | None) -> Tensor:
        if errors is None:
            warn_of_missing_errors(self._losses_without_errors[source])
        halves = slice(self._width), slice(self._width, None)
        origin, target = (span_of_columns(self.fit, halves[k]) for k in (source, 1 - source))
        scores = project(origin, as_matrix(X), None, errors or self._usual[source]).scores
        offset = None if target.column_offset is None else target.column_offset.to(scores)
        return fitted_values(scores, target.loadings.to(scores), None, offset)

    def __repr__(self) -> str:
        widths = self._width, len(self.fit.loadings) - self._width
        rank = self.fit.scores.shape[1]
        return f"Transfer(channels={widths}, rank={rank}, converged={self.fit.converged})"


@by_label()
def transfer(
    X: Any,
    secondary: Any,
    rank: int,
    *,
    standards: Any = None,
    sd: Any = None,
    secondary_sd: Any = None,
    loss: Any = "gaussian",
    fit_intercept: bool = True,
    **options: Any,
) -> Transfer:
    """Relate two instruments through a few samples that both have measured.

    Parameters
    ----------
    X : (m, n)
        All calibration samples, on the primary instrument.
    secondary : (s, n2), or (m, n2) with NaN rows
        The standards on the secondary instrument, whose channels may differ.
    rank : int
        At most the number of standards, less one with `fit_intercept`.
    standards : (s,) int, optional
        The row of X that each row of `secondary` belongs to, as from `kennard_stone`.
    sd, secondary_sd
        The errors of each, both or neither.
    loss
        As in `mlpca`, but not "poisson". New spectra are converted under it too.
    fit_intercept : bool
        Whether each channel has an offset. Instruments often differ mostly in that.
    **options
        As in `mlpca`.

    Returns
    -------
    Transfer
        Its `to_primary` and `to_secondary` convert spectra.

    References
    ----------
    Andrews (1997). Maximum likelihood multivariate methods in analytical chemistry. PhD thesis,
        Dalhousie University, section 6.4.3.

    Examples
    --------
    The second instrument measured only the first and the last sample.

    >>> import torch, mltorch
    >>> X = torch.tensor([[1.0, 2, 3], [2, 4, 6], [3, 6, 9]])
    >>> link = mltorch.transfer(X, torch.tensor([[3.0, 5], [7, 13]]), 1, standards=[0, 2])
    >>> link.secondary[1].round(decimals=2)
    tensor([5., 9.])
    """
    check_passed_on(options, "transfer")
    refuse_counts(loss, "transfer", "If the counts are large, give their square roots as sd.")
    options["loss"] = loss
    X = as_matrix(X)
    second = as_tensor(secondary, "secondary").to(X)
    rows = _checked_rows(standards, X, second)
    if (sd is None) != (secondary_sd is None):
        raise ValueError("Give both sd and secondary_sd, or neither: they weigh the instruments.")
    count = int((~second.isnan()).any(1).sum())
    if whole_number(rank, "rank", 1) + fit_intercept > count:
        raise ValueError(
            f"{count} standards allow a rank of at most {count - fit_intercept}, not {rank}. Lower "
            "the rank, or measure more."
        )
    padded = X.new_full((len(X), second.shape[1]), math.nan).index_put_((rows,), second)
    values = torch.cat((X, padded), 1)
    errors, losses = None, (1.0, 1.0)
    usual: tuple[Noise | None, Noise | None] = None, None
    if (own := given_errors(sd, None)) and (other := given_errors(secondary_sd, None)):
        added = X.new_ones(len(X), second.shape[1], dtype=working_dtype(X.device))
        added[rows] = other._sd(second.shape).to(added)
        errors = joined(own, X.shape, added)
        usual = usual_errors(own, X), usual_errors(other, second)
        losses = loss_without_errors(own, X), loss_without_errors(other, second)
    with with_remedy("The standards hardly show it, so lower the rank."):
        fit = mlpca(
            values, rank, noise=errors, offset="columns" if fit_intercept else None, **options
        )
    return Transfer(fit, X.shape[1], usual, losses)


def _checked_rows(standards: Any, X: Tensor, second: Tensor) -> Tensor:
    """The row of X that each row of `second` belongs to."""
    rows = as_selection(range(len(X)) if standards is None else standards, X.device)
    rows = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows
    is_inside = ((rows >= 0) & (rows < len(X))).all()
    is_index = rows.ndim == 1 and not rows.is_floating_point() and is_inside
    if second.ndim != 2 or not (is_index and len(rows.unique()) == len(rows) == len(second)):
        raise ValueError(
            f"secondary has shape {tuple(second.shape)}. It needs a row for each of the {len(X)} "
            "samples, NaN where not measured, or else standards= with each row's own place in X."
        )
    return rows

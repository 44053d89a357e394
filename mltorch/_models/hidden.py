"""Components that lie largely in cells that were not observed.

chi² does not see such cells, so a component can grow there at no cost and fit a little more of the
noise elsewhere. The fit converges, below the chi² of the true model, with a meaningless loading.

A component is hidden in any of three cases:

- Its sum of squares lies in the gaps, but for a small remainder.
- Most of it does, far more than their number accounts for, and that part is poorly determined.
- A good part of it comes from slices in which it is hardly observed, and whose entries in the
  factor cannot be told from zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._constraints.constraint import Constraint
from mltorch._data.tensors import working_dtype
from mltorch._data.validation import Observations
from mltorch._models.coverage import Slices, coverage, most_in_gaps, typical_weights
from mltorch._models.factorisation import Factorisation, lengths
from mltorch._models.short import name_slices
from mltorch._utils.warnings import UnderdeterminedWarning, warn
from mltorch_kernels.cells import is_observed
from mltorch_kernels.choice import loaded_forms
from mltorch_kernels.dispatch import using
from mltorch_kernels.small import inverse_factor, packed_products, unpack

# Its mean square in the gaps over that elsewhere. Sound fits reached 2.0, on the dinosaur tracks of
# Buchanan and Fitzgibbon (2005) and with 80 % of cells missing at random.
# A component that peaks in a few cells can pass the first by chance, so up to the second its values
# in the gaps must also have this relative standard error.
_DENSER, _FAR_DENSER, _UNCERTAIN = 4.0, 20.0, 0.05
# A slice hardly observes a component if it has this share of the information that random gaps would
# leave. Chance does that to one with few cells, so it must have so many for each unknown.
_HARDLY_OBSERVED, _CELLS_PER_UNKNOWN = 0.1, 5
# In simulated fluorescence, entries that were pure noise lay up to 5 standard errors from zero.
# With 15 % of its sum of squares from them, a loading has a cosine of 0.92 with the true one.
_STANDARD_ERRORS, _MOST_FROM_NOISE = 5.0, 0.15
# A few gaps are no cause for alarm unless a component is nothing else. In SDSS quasar spectra, 2 %
# of the cells held up to 96 % of a minor component: dead pixels, and the ends of the spectra.
_FEW_GAPS, _ALMOST_ALL = 0.03, 0.99
_ROUNDINGS = 1e4  # of an offset, within which a component is nothing
_remedy: ContextVar[str | None] = ContextVar("remedy", default=None)


class _Verdict(NamedTuple):
    """For each component, judged by one mode."""

    share: Tensor  # of its sum of squares in the gaps
    is_mostly_hidden: Tensor
    is_noise: Tensor


def warn_of_hidden(
    observations: Observations,
    model: Factorisation,
    known: Sequence[Tensor],
    chi2: Tensor,
    constraints: Sequence[Constraint] = (),
    offsets: Sequence[Tensor] = (),
) -> None:
    """`model` is as reported. `known` marks the slices of each mode with enough observations."""
    if not observations.cells.complete:
        with torch.inference_mode(), using(loaded_forms(observations.cells.device)):
            model = _without_rounding(model, offsets, observations)
            _look_for_hidden(observations, model, known, chi2, constraints)


def _without_rounding(
    model: Factorisation, offsets: Sequence[Tensor], observations: Observations
) -> Factorisation:
    """Where a matrix's offsets fit the data exactly, its components are their rounding error."""
    if not offsets:
        return model
    cells, (scores, loadings) = observations.cells, model.factors
    level = max(float(each.nan_to_num(0).abs().max()) for each in offsets)
    rounding = _ROUNDINGS * torch.finfo(cells.dtype).eps * level * observations.n_observed**0.5
    sizes = lengths(cells.team.gather(lengths(scores.nan_to_num(0))[None]))
    return Factorisation([scores * (sizes > rounding), loadings])


def _look_for_hidden(
    observations: Observations,
    model: Factorisation,
    known: Sequence[Tensor],
    chi2: Tensor,
    constraints: Sequence[Constraint],
) -> None:
    cells, counts = observations.cells, observations.slice_counts()
    sizes = [int(each.count_nonzero()) for each in counts]
    sizes[0] = cells.team.count(sizes[0])
    rate = observations.n_observed / math.prod(sizes)
    if rate == 1:  # only whole slices are missing
        return
    factors = [
        factor.to(cells.dtype).where(kept[:, None], 0)
        for factor, kept in zip(model.factors, known, strict=True)
    ]
    if model.core is None and cells.team.size == 1:
        bound = most_in_gaps(factors, counts, sizes)
        if not _is_suspect(bound, rate).any():
            return
    n_unknowns = sum(size * each.shape[1] for size, each in zip(sizes, factors, strict=True))
    level = math.sqrt(float(chi2) / max(observations.n_observed - n_unknowns, 1))
    unit = level * cells.sd_unit or cells.value_unit  # so that the weights are 1 / variance
    core = None if model.core is None else model.core.to(cells.dtype)

    def judged(typical: Sequence[Tensor]) -> list[_Verdict]:
        by_mode = coverage(
            observations, Factorisation(factors, core), constraints, rate, unit, typical
        )
        if not level:  # nothing in an exact fit is noise
            by_mode = [each._replace(weight=each.weight + math.inf) for each in by_mode]
        return [_verdict(each, rate) for each in by_mode]

    verdicts = judged(())
    is_hidden = _flags(verdicts, core is not None)
    if observations.sd_spread > 1 and any(each.any() for each in is_hidden):
        # A gap where a row and a column are both in large units holds much, and hides nothing.
        again = _flags(judged(typical_weights(cells, counts)), core is not None)
        is_hidden = list(map(torch.logical_and, is_hidden, again))
    for mode, flags in reversed(list(enumerate(is_hidden))):
        if flags.any():  # one mode is enough to name
            named = name_slices("component" if core is None else f"mode {mode}, component", flags)
            _warn(named, float(verdicts[mode].share[flags].max()), observations.sd_range, level)
            return


def has_hidden(X: Tensor, sd: Tensor, model: Factorisation, chi2: Tensor) -> Tensor:
    """For each of a batch of small fits, whether `warn_of_hidden` may have cause."""
    model, seen = model.mapped(lambda each: each.to(working_dtype(X.device))), is_observed(X, sd)
    mask, count = seen.to(model.factors[0].dtype), seen.flatten(1).sum(1)
    n_unknowns = sum(each[0].numel() for each in model.factors)
    variance = (chi2 / (count - n_unknowns).clamp(min=1))[:, None]
    w, verdicts = sd.to(mask).pow(-2).where(seen, 0), []
    for mode, factor in enumerate(model.factors):
        design = model.each(partial(Factorisation.design, mode=mode))
        own, weights = (each.movedim(mode + 1, 1).flatten(2) for each in (mask, w))
        gram, counts = unpack(own @ packed_products(design)), own.sum(2)
        weight = weights.sum(2) / counts / variance
        slices = Slices(factor, torch.ones_like(factor), gram, design.mT @ design, counts, weight)
        verdicts.append(_verdict(slices, count[:, None] / X[0].numel()))
    return torch.cat(_flags(verdicts, model.core is not None), 1).any(1)


def _is_suspect(share: Tensor, rate: Tensor | float) -> Tensor:
    return (share > _MOST_FROM_NOISE) & ((share > _ALMOST_ALL) | (1 - rate > _FEW_GAPS))


def _verdict(slices: Slices, rate: Tensor | float) -> _Verdict:
    """`rate` is the share of all cells that were observed."""
    factor, multiplicity, gram, full_gram, count, weight = slices
    eps, full = torch.finfo(factor.dtype).eps, full_gram.diagonal(dim1=-2, dim2=-1)
    squares = factor.square() * multiplicity
    total = (factor.square() * multiplicity.clamp(min=1)).sum(-2)
    size = total * full
    unseen = 1 - gram.diagonal(dim1=-2, dim2=-1) / full[..., None, :]
    share = (squares * unseen).sum(-2) / total
    is_suspect = _is_suspect(share, rate)
    is_suspect &= size > 1e3 * eps * size.amax(-1, keepdim=True)  # or else it is rounding error
    if not is_suspect.any():
        return _Verdict(share, is_suspect, is_suspect)
    density = (share * rate / ((1 - share).clamp(min=0) * (1 - rate))).where(share > 0.5, 0)

    # The variances of a slice's entries at unit weight, and what they would be with no gaps.
    ridge = torch.diag_embed(1e3 * eps * full)
    variance = inverse_factor(gram + ridge[..., None, :, :]).square().sum(-2)
    least = inverse_factor(full_gram + ridge).square().sum(-2)
    is_open = (least / rate)[..., None, :] < _HARDLY_OBSERVED * variance
    is_open &= (count >= _CELLS_PER_UNKNOWN * factor.shape[-1])[..., None]
    is_open &= factor.square() * weight[..., None] < _STANDARD_ERRORS**2 * variance
    is_noise = (squares * unseen * is_open).sum(-2) > _MOST_FROM_NOISE * total
    error = (multiplicity * unseen * variance / weight[..., None]).nan_to_num(0, 0).sum(-2)
    is_noise |= (density > _DENSER) & (error > _UNCERTAIN**2 * share * total)
    return _Verdict(share, (density > _FAR_DENSER) & is_suspect, is_noise & is_suspect)


def _flags(verdicts: Sequence[_Verdict], has_core: bool) -> list[Tensor]:
    """The hidden components of each mode, or without a core the one set that all modes share."""
    if has_core:
        return [each.is_mostly_hidden | each.is_noise for each in verdicts]
    # The modes then differ on the share only by their known values.
    _, is_mostly_hidden, is_noise = map(torch.stack, zip(*verdicts, strict=True))
    return [is_mostly_hidden.all(0) | is_noise.any(0)]


def _warn(named: str, share: float, sd_range: tuple[float, float], level: float) -> None:
    least, most = sd_range
    estimate = f" (about {level * least:.2g}, by the residuals)" if least == most and level else ""
    remedy = _remedy.get() or (
        "If the rank is right, fill "
        "the gaps with a rough value, such as zero for emission below excitation or else the "
        "column's mean. Give those cells the standard deviation of all the data as their sd, and "
        f"the others the sd of their noise{estimate}."
    )
    warn(
        f"Much of {named} lies in cells that were not observed: up to {share:.0%} of the sum of "
        "squares. Nothing holds the model there, so the component may mean nothing, however low "
        f"chi² is. {remedy}",
        UnderdeterminedWarning,
    )


@contextmanager
def with_remedy(remedy: str) -> Iterator[None]:
    """Around the fit of a caller whose gaps are by design, so that filling them is no remedy."""
    token = _remedy.set(remedy)
    try:
        yield
    finally:
        _remedy.reset(token)

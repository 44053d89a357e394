"""Fitting each of a stack of data sets.

The regular members go through the engine together. One with too few observations somewhere, with
an extreme sd, or that fits exactly, is fitted on its own, which gives it its warnings too. So is
one that is quicker alone.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mltorch._data.samples import Samples
from mltorch._data.validation import BadCells, Observations, validate
from mltorch._inference.projection import residual_sd
from mltorch._models.batch_result import fields_of
from mltorch._models.hidden import has_hidden
from mltorch._models.method import Method, TooFewCells, fit_one
from mltorch._models.result import (
    is_found_once,
    map_tensors,
    warn_of_found_once,
    warn_unless_converged,
)
from mltorch._models.robust import loss_fields
from mltorch._models.short import name_slices
from mltorch._solvers.options import Options
from mltorch._solvers.stopping import Status
from mltorch._utils.settings import note_route, settings
from mltorch._utils.warnings import Held, UnderdeterminedWarning, holding_warnings, warn
from mltorch.noise import Independent, Noise
from mltorch.noise._member_gaps import MemberGaps
from mltorch.noise._precision import Precision
from mltorch_kernels.cells import Cells, Stacked, is_observed

_WIDEST = 1e7  # a member's largest sd over its least, past which `refuse_overwhelming` has a say


def fit_batch(method: Method, samples: Samples, start: Any, options: Options) -> Any:
    """Correlated errors apply to each member alike."""
    X, errors = samples.whole()
    noise = None if isinstance(errors, Independent) else errors
    checked = (_marginal(noise, X, method) if noise else errors)._observe(X)
    whole = (samples.likelihood.attached(checked) if samples.likelihood else checked).cells
    values, sd = (each.reshape(-1, *method.shape) for each in (whole.values, whole.sd))
    observed = is_observed(values, sd)
    ends = sd.where(observed, math.inf).flatten(1).amin(1), sd.where(observed, 0).flatten(1).amax(1)
    likelihood = samples.likelihood and samples.likelihood.indexed(slice(None), values.shape)
    has_errors = samples.has_errors or bool(likelihood)
    measured = observed & ~likelihood.censored(values) if likelihood else observed
    is_regular = method.regular(measured, start) & (ends[1] < _WIDEST * ends[0])
    is_regular &= _is_typical(ends[0], whole.dtype)
    is_regular &= _is_typical(values.where(observed, 0).flatten(1).abs().amax(1), whole.dtype)
    complete = None if noise is None else noise._precision(torch.ones_like(observed[0]))
    n_gaps = (~observed).flatten(1).sum(1)
    if complete is not None:
        is_regular &= _gains_by_batching(complete, n_gaps)
    at_once = _at_once(method, complete, n_gaps.where(is_regular, 0))
    fields, is_done = _blank(method, options, values, whole.dtype), torch.zeros_like(is_regular)
    if likelihood:
        fields |= {"_objective": fields["chi2"].clone(), "_loss": likelihood.loss}
    troubles: dict[Held, list[int]] = {}
    quiet = replace(options, progress=False)

    @contextmanager
    def concerning(member: int) -> Iterator[Samples]:
        own = (noise or Independent(sd[member])) if samples.has_errors else None
        with holding_warnings() as held:
            yield Samples(values[member], None, own).under(
                likelihood and likelihood.indexed(member)
            )
        for each in held:
            troubles.setdefault(each, []).append(member)

    for members in is_regular.nonzero()[:, 0].split(at_once):
        if len(members) < 2:
            continue
        note_route(f"{len(members)} members together")
        given = validate(cells := Cells(values[members], sd[members], whole.dtype))
        given = likelihood.indexed(members).attached(given) if likelihood else given
        given = _stacked(given, observed[members], complete)
        found, solution, dof = method.solve(given, _of_members(start, members), options)
        found |= loss_fields(likelihood, solution, found["chi2"])
        found["_residual_sd"] = residual_sd(found["chi2"], dof)
        _store(fields, members, found, options)
        is_sound = solution.point.chi2 > settings().nearly_exact * solution.point.resolution
        is_done[members] = torch.as_tensor(is_sound, device=X.device)
        fits = method.batch_kind._of(found, members.shape, has_errors)
        is_suspect = method.suspects(fits)
        if not given.cells.complete:
            used = fits._rescaled(cells.sd).expand_as(cells.sd)
            is_suspect |= has_hidden(cells.values, used, method.factorisation(fits), fits.objective)
        for k in (is_sound & ~solution.has(Status.CONVERGED)).nonzero()[0]:
            with concerning(int(members[k])):
                warn_unless_converged(solution, method.title, k)
        for k in (is_sound & is_found_once(solution, options)).nonzero()[0]:
            with concerning(int(members[k])):
                warn_of_found_once(method.title)
        for k in (is_suspect & is_done[members]).nonzero()[:, 0].tolist():
            with concerning(int(members[k])) as own:
                method.diagnose(fits[k], own.observe())

    for member in (~is_done).nonzero()[:, 0].tolist():
        note_route("one member alone")
        with concerning(member) as own:
            try:
                own_start = _of_members(start, slice(member, member + 1))
                found = fields_of(fit_one(method, own, own_start, quiet))
            except (BadCells, TooFewCells) as error:
                warn(f"{error} The results there are NaN.", UnderdeterminedWarning)
                found = _blank(method, options, values[:1], whole.dtype) | {"_objective": None}
            _store(fields, slice(member, member + 1), found, options)

    for (message, category), culprits in sorted(troubles.items(), key=lambda item: min(item[1])):
        mask = torch.zeros(len(values), dtype=torch.bool, device="cpu")
        mask[culprits] = True
        warn(f"In {name_slices('batch member', mask)}: {message}", category)
    return method.batch_kind._of(fields, method.batch, has_errors, X.dtype)


def _marginal(noise: Noise, X: Tensor, method: Method) -> Independent:
    try:
        return Independent(noise._sd(method.shape))
    except ValueError as error:
        raise ValueError(
            f"X of shape {tuple(X.shape)} is a batch, so noise must describe one member, and holds "
            f"for each. Fit members that differ in it one at a time. For one member: {error}"
        ) from None


def _is_typical(sizes: Tensor, dtype: torch.dtype) -> Tensor:
    """Members share their units, in which the weights and squares of an odd one would underflow."""
    sizes = sizes.to(dtype).log()
    middle = sizes.where(sizes.isfinite(), math.nan).nanmedian()
    return (sizes - middle).abs() < math.log(torch.finfo(dtype).max) / 16


def _gains_by_batching(complete: Precision, n_gaps: Tensor) -> Tensor:
    """Alone, a member's gaps are left out by the covariance's own structure."""
    limits, n_cells = settings(), complete.shape.numel()
    gains = (n_gaps <= limits.most_batched_gaps) & (n_cells <= limits.most_batched_cells)
    if n_cells > limits.most_batched_whitened and complete.separable_roots():
        gains &= n_gaps > 0
    return gains


def _at_once(method: Method, precision: Precision | None, n_gaps: Tensor) -> int:
    limits, n_cells = settings(), method.shape.numel()
    most = limits.batch_numbers if n_gaps.device.type == "cpu" else limits.device_batch_numbers
    # A member's Hessian, or its rows' precision matrices, grow about as its size to this power.
    size = n_cells**1.5 / 8 if precision is None else n_cells**1.5 / 2 + int(n_gaps.max()) ** 2
    return max(1, int(most // (size + n_cells)))


def _stacked(whole: Observations, observed: Tensor, precision: Precision | None) -> Observations:
    counts = observed.flatten(2).sum(2), observed.sum(1)
    if precision is not None and not whole.cells.complete:
        precision = MemberGaps(precision, observed)
    return Observations(Stacked.of(whole.cells), *counts, whole.sd_range, False, precision)


def _of_members(start: Any, members: Tensor | slice) -> Any:
    if isinstance(start, str):
        return start
    return start.mapped(lambda each: each if len(each) == 1 else each[members])


def _blank(method: Method, options: Options, like: Tensor, dtype: torch.dtype) -> dict[str, Any]:
    """The fields of a batch in which no member could be fitted."""
    nan, zero = like.new_full((), math.nan, dtype=dtype), like.new_zeros((), dtype=torch.int64)
    fields = {"chi2": nan, "history": nan[None], "start_chi2": nan.expand(options.count)}
    fields |= {"other_minima": nan.expand(0)}
    fields |= {"converged": zero.bool(), "n_iter": zero, "n_agreed": zero, "_residual_sd": nan}
    return map_tensors(fields | method.blank(), lambda a: a.expand(len(like), *a.shape).clone())


def _store(
    fields: dict[str, Any], members: Tensor | slice, part: dict[str, Any], options: Options
) -> None:
    """A history goes on repeating its last value, and a closed form's one start stands for all."""
    length, part = max(each["history"].shape[1] for each in (fields, part)), dict(part)
    for each in fields, part:
        places = torch.arange(length, device=each["history"].device)
        each["history"] = each["history"][:, places.clamp(max=each["history"].shape[1] - 1)]
    for name in ("other_minima", "start_chi2") if options.searches else ("other_minima",):
        length = max(each[name].shape[1] for each in (fields, part))
        for each in fields, part:
            each[name] = pad(each[name], (0, length - each[name].shape[1]), value=math.nan)
    for name, whole in fields.items():
        pairs = (
            zip(whole, part[name], strict=True)
            if isinstance(whole, list)
            else [(whole, part[name])]
        )
        for target, value in pairs:
            if isinstance(target, Tensor) and value is not None:
                target[members] = value.to(target)

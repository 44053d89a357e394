"""The part that PARAFAC, Tucker3 and curve resolution share in the pipeline."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from mltorch._constraints.constraint import Constraint
from mltorch._data.samples import Samples
from mltorch._data.tensors import as_tensor, narrow, whole_number, working_dtype
from mltorch._data.validation import Observations
from mltorch._models.batch_result import Batch
from mltorch._models.factorisation import Factorisation
from mltorch._models.hidden import warn_of_hidden
from mltorch._models.method import Method, Solved, TooFewCells
from mltorch._models.multilinear import MOST_WAYS
from mltorch._models.multiway.anchored import anchored_search
from mltorch._models.multiway.anchors import find_anchors
from mltorch._models.multiway.interchange import read_model
from mltorch._models.result import map_tensors, summary
from mltorch._models.short import warn_of_short
from mltorch._solvers.options import Options
from mltorch_kernels.choice import loaded_forms
from mltorch_kernels.dispatch import using
from mltorch_kernels.team import ALONE


def as_multiway(data: Any) -> Tensor:
    return checked_multiway(as_tensor(data, "X"))


def checked_multiway(X: Tensor) -> Tensor:
    if not 3 <= X.ndim <= MOST_WAYS or X.numel() == 0:
        remedy = "For a matrix, use mlpca or mcr." if X.ndim < 3 else "Merge some modes."
        raise ValueError(
            f"X must have 3 to {MOST_WAYS} ways, with samples first, but has shape "
            f"{tuple(X.shape)}. {remedy if X.numel() else 'It is empty.'}"
        )
    return X


def checked_batch_dims(samples: Samples, batch_dims: Any) -> int:
    count, shape = whole_number(batch_dims, "batch_dims", 0), tuple(samples.shape)
    if 0 in shape[:count]:
        raise ValueError(f"X of shape {shape} is a batch with no members.")
    if count and len(shape) - count < 3:
        raise ValueError(
            f"batch_dims={count} leaves X of shape {shape} no tensors of 3 or more ways. For a "
            "batch of matrices, use mlpca or mcr."
        )
    checked_multiway(samples.like[(0,) * count])
    return count


class Multiway(Method):
    start_names: Sequence[str] = ("auto", "svd", "random")

    def specify(
        self, samples: Samples, ranks: Sequence[int], constraints: Sequence[Constraint]
    ) -> None:
        """`constraints` has one more entry than X has modes if the model has a core."""
        _refuse_tied_samples(samples, constraints[0])
        self.ranks, self.constraints = ranks, constraints
        self.is_nonnegative = all(each.nonnegative for each in constraints)
        self.has_core = len(constraints) > len(ranks)
        self._unknowns = [
            _unknowns_per_slice(constraint, rank, size, self.like.device)
            for constraint, rank, size in zip(constraints, ranks, self.like.shape, strict=False)
        ]

    def report(self, model: Factorisation) -> dict[str, Any]:
        """One member's own fields in canonical form, its `factors` among them."""
        raise NotImplementedError

    def named(self, fields: dict[str, Any]) -> dict[str, Any]:
        """With the names that the result gives its factors."""
        return fields

    def start(self, init: Any) -> str | Factorisation:
        if isinstance(init, Batch) and not self.batch:
            raise ValueError("init is a batch, but X is not. Pass one member, such as init[0].")
        given, names = read_model(init, "init", len(self.batch)), self.start_names
        if given is None:
            if isinstance(init, str) and init in names:
                return "svd" if init == "auto" and "dtld" not in names else init
            raise ValueError(
                f"init must be {', '.join(map(repr, names))}, a fit of the same kind or its "
                f"factors, not {init!r}."
            )
        shapes = [tuple(each.shape) for each in (*given.factors, given.core) if each is not None]
        needed = [
            *zip(self.like.shape, self.ranks, strict=True),
            *[tuple(self.ranks)] * self.has_core,
        ]
        if shapes not in (needed, [(*self.batch, *each) for each in needed]):
            each = f", or those for each of its {tuple(self.batch)} members" * bool(self.batch)
            raise ValueError(
                f"init has parts of shapes {shapes}, but this fit needs {needed}{each}."
            )
        device, n_axes = self.like.device, len(given.batch)
        usable = given.mapped(lambda a: a.to(device, working_dtype(device)).nan_to_num(0, 0, 0))
        return usable.mapped(lambda each: each.reshape(-1, *each.shape[n_axes:]))

    def regular(self, observed: Tensor, start: Any) -> Tensor:
        counts = [observed.movedim(mode, 1).flatten(2).sum(2) for mode in range(1, observed.ndim)]
        is_regular: Tensor = self._degrees_of_freedom(counts)[0] > 0
        for seen, needed in zip(counts, self._unknowns, strict=True):
            is_regular &= (seen >= needed.clamp(min=1)).all(1)
        # Known values that set a scale are met one member at a time.
        anchors = find_anchors(self.constraints, self.ranks, [each.amax(0) for each in counts])
        return is_regular & (not anchors)

    def _degrees_of_freedom(self, counts: Sequence[Tensor]) -> tuple[Any, bool]:
        entries = [
            torch.minimum(*pair).sum(-1) for pair in zip(counts, self._unknowns, strict=True)
        ]
        spare = counts[1].sum(-1) - self.team.sum(entries[0]) - sum(entries[1:])
        return _degrees_of_freedom(
            spare if spare.ndim else int(spare), self.ranks, self.constraints
        )

    def solve(self, observations: Observations, start: Any, options: Options) -> Solved:
        ranks, constraints, is_batch = self.ranks, self.constraints, observations.is_batch
        counts = observations.slice_counts()
        dof, is_certain = self._degrees_of_freedom(counts)
        known = list(map(torch.ge, counts, self._unknowns))
        # Then no entry is to be marked as unknown. Under closure, one may be though none is needed.
        is_ample = not is_batch and all(each.all() for each in known)
        is_ample &= not any(each.keeps_sum for each in constraints)
        if not is_batch:
            self._check_counts(observations, [] if is_ample else counts, dof)
            start = start if isinstance(start, str) else start.mapped(lambda each: each[0])
        options = options.expecting(dof, self.has_errors)
        model, solution, _, to_chi2 = anchored_search(
            observations, ranks, constraints, start, options
        )

        def filled(factors: list[Tensor], value: float) -> list[Tensor]:
            if is_ample:
                return factors
            triples = zip(factors, counts, constraints, strict=False)
            return [
                a.masked_fill((n == 0)[..., None] & on.movable(a), value) for a, n, on in triples
            ]

        def finished(each: Tensor) -> Tensor:
            return narrow(each, self.dtype).contiguous() if each.is_floating_point() else each

        with using(loaded_forms(self.like.device)):
            fields = model._replace(factors=filled(model.factors, 0)).each(self.report)
        fields = map_tensors(fields | {"factors": filled(fields["factors"], math.nan)}, finished)
        fields |= summary(solution, to_chi2, model.factors[0], self.dtype, is_batch)
        fields |= {"dof": dof if is_certain else None, "_known": known, **self._for_new_samples()}
        return Solved(self.named(fields), solution, dof)

    def _for_new_samples(self) -> dict[str, Any]:
        first = self.constraints[0]
        return {"_on_samples": Constraint(first.nonnegative, total=first.total)}

    def _check_counts(self, observations: Observations, counts: Sequence[Tensor], dof: int) -> None:
        if observations.n_observed == 0 or dof < 0:
            rank = tuple(self.ranks) if self.has_core else self.ranks[0]
            raise TooFewCells(
                f"X has too few observed cells ({observations.n_observed} of "
                f"{observations.cells.n_cells}) to determine a model of rank {rank}. Lower the "
                "rank, or check for cells wrongly marked as missing by NaN in X or an infinite sd."
            )
        for mode, (seen, needed) in enumerate(zip(counts, self._unknowns, strict=False)):
            kind, what = f"mode {mode}, slice", f"entries of factor {mode}"
            warn_of_short(kind, what, seen < needed, (seen == 0) & (needed > 0), self.ranks[mode])

    def blank(self) -> dict[str, Any]:
        one = self.like.new_ones((), dtype=working_dtype(self.like.device))
        factors = [one.expand(pair) for pair in zip(self.shape, self.ranks, strict=True)]
        fields = self.report(
            Factorisation(factors, one.expand(self.ranks) if self.has_core else None)
        )
        fields = map_tensors(fields, lambda a: a * math.nan if a.is_floating_point() else a)
        is_certain = _degrees_of_freedom(0, self.ranks, self.constraints)[1]
        fields |= {"dof": one.long() * 0 if is_certain else None, **self._for_new_samples()}
        return self.named(fields | {"_known": [(one == 0).expand(size) for size in self.shape]})

    def factorisation(self, fit: Any) -> Factorisation:
        model: Factorisation = fit._model()
        return model

    def diagnose(self, fit: Any, observations: Observations) -> None:
        warn_of_hidden(observations, fit._model(), fit._known, fit.objective, self.constraints)


def _refuse_tied_samples(samples: Samples, constraint: Constraint) -> None:
    if constraint.unimodal and (samples.limit or samples.team is not ALONE):
        raise ValueError(
            "memory_limit and group take the samples apart, but unimodality ties them together. "
            "Name the other modes in constraints, or put another mode first."
        )
    if constraint.known is not None and samples.team is not ALONE:
        raise ValueError(
            "With group, mode 0 cannot have known values. Put another mode first, or fit on one "
            "process with memory_limit."
        )


def _unknowns_per_slice(
    constraint: Constraint, rank: int, size: int, device: torch.device
) -> Tensor:
    if constraint.known is None:
        return torch.full((size,), rank - constraint.keeps_sum, device=device)
    movable = constraint.movable(torch.empty(1, rank, device=device)).sum(1).expand(size)
    return (movable - int(constraint.keeps_sum)).clamp(min=0)


def _degrees_of_freedom(
    spare: Any, ranks: Sequence[int], constraints: Sequence[Constraint]
) -> tuple[Any, bool]:
    """From the cells to `spare` after the factors' entries. Where it is not certain, an estimate.

    A bound takes away a parameter only where it binds, so then chi² follows no single χ² law.
    """
    is_free = all(each.is_free for each in constraints)
    if len(constraints) > len(ranks):
        known = constraints[-1].known
        in_core = math.prod(ranks) if known is None else int(known.isnan().sum())
        return spare - in_core + sum(rank * rank for rank in ranks), is_free
    if len(ranks) == 2:
        return spare + ranks[0] ** 2, is_free
    n_scalable = sum(each.known is None and not each.keeps_sum for each in constraints)
    pinning = [each for each in constraints if each.known is not None]
    n_rescalings = ranks[0] * max(n_scalable - 1, 0)
    if pinning:
        masks = torch.stack([each.scalable(cast(Tensor, each.known)) for each in pinning])
        n_rescalings = int((masks.sum(0) + n_scalable - 1).clamp(min=0).sum())
    return spare + n_rescalings, not any(each.nonnegative for each in constraints)

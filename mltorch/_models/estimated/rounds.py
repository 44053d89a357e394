"""Fitting under `noise.Estimated`: rounds of a warm-started fit and a better sd from its residuals.

`Estimating` is a `Method` around the model's own, so it serves every model, batches and streaming.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mltorch._data.samples import Samples
from mltorch._data.tensors import narrow, working_dtype
from mltorch._data.validation import Observations, validate
from mltorch._models.estimated.estimate import Estimate, in_unit, reweighted, term_shapes
from mltorch._models.estimated.residuals import Fitted
from mltorch._models.factorisation import Factorisation
from mltorch._models.method import Method, Solved
from mltorch._models.mlpca.method import MLPCA
from mltorch._models.mlpca.starts import Guess
from mltorch._models.result import map_tensors
from mltorch._objective.choice import objective_of, solving
from mltorch._solvers.options import Options
from mltorch._solvers.stopping import Status, agrees
from mltorch._utils.settings import note_route
from mltorch._utils.warnings import Held, holding_warnings, warn
from mltorch.losses import Poisson, _resolve
from mltorch.noise._unknown import Estimated, SdTerms
from mltorch_kernels.cells import Cells, Stacked
from mltorch_kernels.host import Array
from mltorch_kernels.interface import Basis
from mltorch_kernels.small import inverse_factor, solve

# Simulations settle in 5 to 20 rounds. Of the measured data, corn took the most, about 90.
_MOST_ROUNDS, _MOST_SWEEPS, _MOST_SEARCHES = 200, 40, 3
_EARLY = 0.1  # the change of a log sd, until it first falls below which the rounds are early
_ROUGH_TOL, _ROUGH_STEPS = 1e-4, 20  # of a fit whose sd is still far from settled


def stated_sd(data: Any, placement: Any) -> Any:
    """The sd that the estimate multiplies. It refuses the arguments that do not go with one."""
    noise = data.noise
    if data.sd is not None:
        raise ValueError(
            f"Both sd and noise were given. To rescale sd, pass Estimated({noise.kind!r}, sd=sd)."
        )
    for option in "group", "checkpoint":
        if getattr(placement, option) is not None:
            raise ValueError(
                f"A fit that estimates its errors takes no {option}. Estimate them without it, "
                "with memory_limit or on some of the samples, and then pass that fit's sd."
            )
    if isinstance(_resolve(data.loss), Poisson):
        raise ValueError(
            f"The Poisson loss takes the errors from the counts, so {noise!r} has nothing to "
            'estimate. Drop it, or drop the loss and use Estimated("signal").'
        )
    if isinstance(data.limits, tuple | list) and any(each is not None for each in data.limits):
        raise ValueError(
            "A censored cell has no residual, so errors are not estimated under limits. Estimate "
            "them with those cells missing, and then pass that fit's sd with the limits."
        )
    noise._check_use()
    return 1.0 if noise.sd is None else noise.sd


def fit_estimating(
    fit: Callable[..., Any],
    noise: Estimated,
    init: Any,
    method: Method,
    samples: Samples,
    start: Any,
    options: Options,
) -> Any:
    """`fit` is `fit_one` or `fit_batch`, and `samples` have the stated sd."""
    found = fit(Estimating(method, noise, init), samples, start, options)
    if noise.sd is None:
        return found
    stated = noise.sd[(None,) * (len(samples.shape) - noise.sd.ndim)]
    stated = stated.expand(*method.batch, *stated.shape[len(method.batch) :])
    return replace(found, _sd_terms=[*found._sd_terms[:-1], stated.to(samples.home)])


class Estimating(Method):
    def __init__(self, inner: Method, noise: Estimated, init: Any) -> None:
        vars(self).update(vars(inner), kind=inner.kind, batch_kind=inner.batch_kind)
        self._inner, self._noise, self._init = inner, noise, init

    def regular(self, observed: Tensor, start: Any) -> Tensor:
        return self._inner.regular(observed, start)

    def factorisation(self, fit: Any) -> Factorisation:
        return self._inner.factorisation(fit)

    def suspects(self, fits: Any) -> Tensor:
        return self._inner.suspects(fits)

    def blank(self) -> dict[str, Any]:
        nan = self.like.new_full((1,), math.nan, dtype=working_dtype(self.like.device))
        terms = [nan.expand(shape) for shape in term_shapes(self._noise.kind, self.shape)]
        return self._inner.blank() | {"_sd_terms": [*terms, nan[:0]]}

    def diagnose(self, fit: Any, observations: Observations) -> None:
        if not (cells := observations.cells).complete:  # nothing else needs the sd
            model = self.factorisation(fit).mapped(lambda each: each.to(cells.dtype))
            fitted = Fitted.of(model, fit, cells)
            weighted = reweighted(cells, SdTerms(*fit._sd_terms), fitted)
            observations = _validated(observations, weighted)
        self._inner.diagnose(fit, observations)

    def solve(self, observations: Observations, start: Any, options: Options) -> Solved:
        cells = observations.cells
        inner = copy.copy(self._inner)  # whose results are not yet rounded to the dtype of X
        inner.batch = torch.Size([cells.n_sources] * observations.is_batch)
        inner.dtype, inner.has_errors = cells.dtype, False
        with solving(cells):
            errors = Estimate(self._noise, observations, inner.batch, self._init)
        # The sd is then far closer to its limit than to the truth, and as close as the fit is.
        settled = 10 * math.sqrt(max(options.tol, torch.finfo(cells.dtype).eps))
        change, n_searches = math.inf, _MOST_SEARCHES * (options.n_starts != 1)
        n_sweeps = _MOST_SWEEPS * (isinstance(inner, MLPCA) and cells.loss is None)
        is_early = not errors.is_resumed
        for rounds_left in reversed(range(min(_MOST_ROUNDS, options.max_iter))):
            note_route("round")
            is_fine = change < 30 * settled or not rounds_left
            own = replace(options, n_starts=1, progress=False)
            if not is_fine:
                tol = max(options.tol, min(_ROUGH_TOL, 1e-3 * change**2))
                own = replace(own, tol=tol, max_iter=min(options.max_iter, _ROUGH_STEPS))
            is_early = is_early and change > _EARLY and not is_fine
            weighted = _validated(observations, errors.cells(is_early))
            solved, held, start, fitted = _fit(inner, weighted, start, own)
            changes, point = errors.assess(weighted, fitted, solved), solved.solution.point
            is_iterative = any(solved.solution.route)  # a closed form has no other minimum
            if is_fine and is_iterative and n_searches and changes.max() <= settled:
                # Minima are compared under one sd, and the first start is the settled fit.
                solved, held, start, fitted = _fit(inner, weighted, start, options)
                if not agrees(solved.solution.point.chi2, point.chi2, point.resolution).all():
                    changes, n_searches = errors.assess(weighted, fitted, solved), n_searches - 1
            is_lost = solved.solution.has(Status.OUT_OF_STEPS)
            if not rounds_left or (is_fine and ((changes <= settled) | is_lost).all()):
                break
            errors.advance(fitted, changes > settled)
            change, is_regular = changes.max(), n_sweeps and _is_regular(solved)
            del weighted  # with the solution, or two arrays of sd would be held at once
            solved = solved._replace(solution=replace(solved.solution, problem=None))
            if is_regular and change > 3 * settled and not errors.is_exact.any():
                start, change, n_sweeps = _by_sweeps(errors, fitted, 3 * settled, n_sweeps)
        for each in held:
            warn(*each)
        errors.warn_of_exact_fits()
        return self._reported(solved, errors.terms(), changes <= settled, observations.is_batch)

    def _reported(
        self, solved: Solved, terms: SdTerms, is_settled: Array, is_batch: bool
    ) -> Solved:
        fields, solution = solved.fields, solved.solution
        pairs = zip(solution.status, is_settled, strict=True)
        status = [
            Status.UNSETTLED if was is Status.CONVERGED and not done else was for was, done in pairs
        ]
        if is_batch:
            converged = fields["converged"] & fields["converged"].new_tensor(is_settled)
        else:
            converged = fields["converged"] and bool(is_settled[0])
            fields = map_tensors(
                fields, lambda a: narrow(a, self.dtype) if a.is_floating_point() else a
            )
        fields = fields | {"converged": converged, "_sd_terms": list(terms)}
        return solved._replace(fields=fields, solution=replace(solution, status=status))


def _fit(
    method: Method, weighted: Observations, start: Any, options: Options
) -> tuple[Solved, list[Held], Any, Fitted]:
    """With its warnings, the start that continues it, and its fitted values."""
    with holding_warnings() as held:
        solved = method.solve(weighted, start, options)
    if method.batch:
        fit = method.batch_kind._of(solved.fields, method.batch, True)
    else:
        fit = method.kind(**solved.fields, _residual_sd=None)  # type: ignore[call-arg]
    fitted = Fitted.of(method.factorisation(fit), fit, weighted.cells)
    return solved, held, method.start(fit), fitted


def _is_regular(solved: Solved) -> bool:
    return all(solved.fields[name].all() for name in ("_known_rows", "_known_columns"))


def _by_sweeps(
    errors: Estimate, fitted: Fitted, enough: float, n_left: int
) -> tuple[Guess, float, int]:
    """MLPCA's rounds with one sweep of ALS for each fit, which keeps up with the sd as a rule.

    Returns the next start, the last change of the sd, and how many sweeps are still allowed.
    """
    n_pinned, has_shift = fitted.free_vectors.start, fitted.free_scores.stop is not None
    change, shape = math.inf, fitted.vectors.shape
    vectors = fitted.vectors.reshape(-1, *shape[-2:])
    while n_left and change > enough:
        note_route("sweep")
        cells, n_left = errors.cells(), n_left - 1
        with solving(cells):
            if has_shift:  # whose score is 1 from here on
                shift = vectors[..., -1] * fitted.scores[..., :1, -1]
            basis = Basis(vectors[..., fitted.free_scores], shift if has_shift else None, n_pinned)
            sweep = objective_of(cells).sweep(basis)
            step = solve(inverse_factor(sweep.gram), sweep.rhs)
            vectors = torch.cat((basis.vectors, shift[..., None]), 2) if has_shift else vectors
            vectors = vectors + pad(step, (n_pinned, 0))
            scores = pad(sweep.coefficients, (0, int(has_shift)), value=1.0)
            fitted = fitted._replace(
                scores=scores.view(fitted.scores.shape), vectors=vectors.view(shape)
            )
            changes = errors.assess_roughly(cells, fitted)
            errors.advance(fitted, changes > 0)
        change, n_left = changes.max(), n_left * (not errors.has_stalled())
        del cells
    offset = vectors[..., -1] * errors.value_unit if has_shift else None
    return Guess(vectors[..., n_pinned : fitted.free_scores.stop], offset, False), change, n_left


def _validated(given: Observations, cells: Cells) -> Observations:
    found = validate(Cells(*cells.stack, cells.dtype) if isinstance(cells, Stacked) else cells)
    return given._replace(cells=in_unit(cells, found.cells.sd_unit), sd_range=found.sd_range)

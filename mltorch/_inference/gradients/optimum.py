"""Making a fit differentiable: it runs without a graph, and is then attached to its inputs.

The gradient of chi² follows from the envelope theorem, and that of the parameters from the implicit
function theorem (see `implicit`). The iterations are not stored.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mltorch._data.likelihood import Likelihood
from mltorch._data.tensors import is_traced, narrow, wants_gradient, with_graph, working_dtype
from mltorch._inference.gradients.weighting import Weighting, has_overflowed, input_grads, nan_grads
from mltorch._inference.projection import residual_sd
from mltorch._models.multiway.constraints import constrains
from mltorch._models.result import on_device
from mltorch._utils.autocast import without_autocast
from mltorch._utils.devices import resolve_device
from mltorch._utils.settings import settings as engine_settings
from mltorch._utils.warnings import ConvergenceWarning, UnderdeterminedWarning, warn
from mltorch.noise import Estimated, Independent, Noise
from mltorch.noise._independent import optional, resolve

Function = TypeVar("Function", bound=Callable[..., Any])
_NEGLIGIBLE = 1e-5  # of the largest gradient


class Form(Protocol):
    """What the gradient needs of one kind of fit: its parameters, before any normalisation."""

    parameters: list[Tensor]  # zero where the fit has NaN. Those of a batch have its axes in front.
    known: list[Tensor | None]  # which rows of each parameter are determined

    def __init__(self, fit: Any) -> None: ...

    def fitted(self, parameters: Sequence[Tensor]) -> Tensor: ...

    def data_gradient(
        self,
        weighting: Weighting,
        weighted: Tensor,
        grads: Sequence[Tensor],
        tolerance: float,
        member: tuple[int, ...],
    ) -> Tensor:
        """The gradient in X, given `grads` in the parameters and the `weighted` residual.

        `tolerance` is that of the Hessian solve. `member` is an index into the batch, or empty.
        """

    def fields(self, parameters: Sequence[Tensor], eps: float) -> dict[str, Any]:
        """The fit's attributes, correct to first order in a change of the parameters."""


def differentiable(form_of: type[Form]) -> Callable[[Function], Function]:
    def decorate(fit_of: Function) -> Function:
        @functools.wraps(fit_of)
        def fitting(X: Any, *args: Any, sd: Any = None, noise: Any = None, **settings: Any) -> Any:
            if torch.compiler.is_compiling():  # it branches on its data, so it breaks the graph
                return torch.compiler.disable(fitting)(X, *args, sd=sd, noise=noise, **settings)
            if is_traced():
                raise RuntimeError(
                    "A whole fit cannot run under torch.func. Use torch.autograd, and for many "
                    "sets of data pass it a batch."
                )
            if not wants_gradient(X, sd, *getattr(noise, "_given", ())):
                return fit_of(X, *args, sd=sd, noise=noise, **settings)
            X, given = with_graph(X, "X"), optional(sd, noise)
            if likelihood := Likelihood.of(settings.get("loss"), settings.get("limits"), X):
                likelihood.refuse_gradients()
            if isinstance(given, Estimated):
                raise ValueError(
                    "Gradients are not computed through an estimated sd. Detach X and sd or, to "
                    "hold the sd fixed, fit under torch.no_grad() and again with that fit's sd."
                )
            with torch.no_grad():
                if obstacle := _obstacle(settings):
                    warn(f"No gradient will flow through this fit, because it has {obstacle}.")
                    return fit_of(X, *args, noise=given, **settings)
                if X.dtype == torch.float64:  # so that finite differences agree too
                    settings.setdefault("tol", engine_settings().polished_tol)
            home, device = X.device, settings.pop("device", None)
            X = X if device is None else X.to(resolve_device(device, X.numel()))
            with torch.no_grad():
                fit = fit_of(X.to(working_dtype(X.device)), *args, noise=given, **settings)
            tracked = _attach_gradients(fit, form_of, X, resolve(None, given))
            return tracked if X.device == home else on_device(tracked, home)

        return cast(Function, fitting)

    return decorate


def _obstacle(settings: dict[str, Any]) -> str | None:
    if constrains(settings.get("constraints")):
        return "constraints"
    apart = (name for name in ("memory_limit", "group") if settings.get(name) is not None)
    return next((f"a {name}" for name in apart), None)


def _attach_gradients(fit: Any, form_of: type[Form], X: Tensor, errors: Noise) -> Any:
    converged = torch.as_tensor(fit.converged, device=X.device)
    if not converged.all():
        which = "those members of the batch that" if converged.ndim else "this fit, since it"
        warn(f"No gradient will flow through {which} did not converge.", ConvergenceWarning)
    fields: dict[str, Any] = {}
    if converged.ndim or converged:
        form = form_of(fit)
        chi2, *parameters = _Optimum.apply(form, errors, converged, fit.chi2, X, *errors._given)
        fields = {"chi2": chi2, **form.fields(parameters, torch.finfo(X.dtype).eps)}

    def finished(value: Any, tracked: Any) -> Any:
        if isinstance(value, list):
            return list(map(finished, value, tracked or [None] * len(value)))
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            return value
        if tracked is not None:  # which leaves the value as it is, to the last bit
            value = value + (tracked - tracked.detach()).masked_fill(value.isnan(), 0)
        return narrow(value, X.dtype)

    changes = {name: finished(value, fields.get(name)) for name, value in vars(fit).items()}
    if fields and getattr(fit, "_residual_sd", None) is not None:
        changes["_residual_sd"] = residual_sd(fields["chi2"], fit.dof)
    return replace(fit, **changes)


class _Optimum(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        form: Form,
        errors: Noise,
        converged: Tensor,
        chi2: Tensor,
        X: Tensor,
        *given: Tensor,
    ) -> tuple[Tensor, ...]:
        ctx.form, ctx.errors, ctx.converged = form, errors, converged
        ctx.save_for_backward(X, *given)
        ctx.set_materialize_grads(False)
        return chi2.clone(), *(each.clone() for each in form.parameters)

    @staticmethod
    @once_differentiable
    @without_autocast
    def backward(ctx: Any, chi2_grad: Tensor | None, *grads: Tensor | None) -> Any:
        (X, *given), needed, converged = ctx.saved_tensors, ctx.needs_input_grad[4:], ctx.converged
        if not converged.ndim:
            found = _member_grads(ctx.form, X, ctx.errors, chi2_grad, grads, needed, ())
            return None, None, None, None, *found
        totals = [torch.zeros_like(each) for each in (X, *given)]
        is_independent = isinstance(ctx.errors, Independent)
        if is_independent:
            totals[1], sd = X.new_zeros(X.shape), given[0].to(X.device).expand(X.shape)
        places = list(map(tuple, converged.nonzero().tolist()))
        if is_independent and chi2_grad is not None and all(each is None for each in grads):
            shape = converged.shape + (1,) * (X.ndim - converged.ndim)
            X, places = X.where(converged.view(shape), torch.nan), [()]  # all at once
            chi2_grad = chi2_grad.where(converged, 0).view(shape)
        for at in places:
            errors = Independent(sd[at]) if is_independent else ctx.errors
            own = [None if each is None else each[at] for each in (chi2_grad, *grads)]
            found = _member_grads(ctx.form, X[at], errors, own[0], own[1:], needed, at)
            for number, (total, each) in enumerate(zip(totals, found, strict=True)):
                if each is not None:
                    total[at if is_independent or not number else ()] += each.to(total)
        if is_independent:
            totals[1] = totals[1].sum_to_size(given[0].shape).to(given[0])
        return None, None, None, None, *totals


def _member_grads(
    form: Form,
    X: Tensor,
    errors: Noise,
    chi2_grad: Tensor | None,
    grads: Sequence[Tensor | None],
    needed: Sequence[bool],
    at: tuple[int, ...],
) -> list[Tensor | None]:
    if has_overflowed(chi2_grad, *grads):
        return nan_grads(X, *errors._given)
    has_parameter_grads = any(each is not None and each.any() for each in grads)
    if chi2_grad is None and not has_parameter_grads:
        return [torch.zeros_like(each) for each in (X, *errors._given)]
    weighting, parameters = Weighting(X, errors), [each[at] for each in form.parameters]
    weighted, through_fit = (
        weighting.weigh(weighting.residual(form.fitted(parameters))[None])[0],
        None,
    )
    if has_parameter_grads:
        whole = [
            torch.zeros_like(parameter) if each is None else each
            for each, parameter in zip(grads, parameters, strict=True)
        ]
        _warn_if_undetermined(whole, [None if each is None else each[at] for each in form.known])
        tolerance = max(torch.finfo(X.dtype).eps ** 2, 1e-18)
        through_fit = form.data_gradient(weighting, weighted, whole, tolerance, at)
    return input_grads(errors, weighted, chi2_grad, through_fit, needed)


def _warn_if_undetermined(grads: Sequence[Tensor], known: Sequence[Tensor | None]) -> None:
    for grad, rows in zip(grads, known, strict=True):
        if rows is not None and (grad[~rows].abs() > _NEGLIGIBLE * grad.abs().max()).any():
            warn(
                "The loss depends on slices that have too few observations, so its gradient is not "
                "defined and the one returned is not to be trusted. Leave them out.",
                UnderdeterminedWarning,
            )
            return

"""From a caller's arguments to a result, for every model.

The data are placed and validated, the model's `Method` searches, and the result is reported and
checked. A batch takes the same steps with one more axis in front.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch

from mltorch._data.likelihood import Likelihood
from mltorch._data.limit import explaining_shortage
from mltorch._data.roles import LabelledGroup
from mltorch._data.samples import Samples
from mltorch._models.batch import fit_batch
from mltorch._models.estimated.rounds import fit_estimating, stated_sd
from mltorch._models.method import Method, fit_one
from mltorch._models.result import on_device
from mltorch._solvers.checkpoint import Plan, in_words
from mltorch._solvers.options import Options
from mltorch._utils.settings import settings
from mltorch.noise import Estimated, Noise
from mltorch_kernels.choice import fitting
from mltorch_kernels.serial import using_threads


class Data(NamedTuple):
    """The arguments of these names."""

    X: Any
    sd: Any
    noise: Noise | None
    loss: Any = None
    limits: Any = None

    def samples(self, placement: Placement) -> Samples:
        samples = Samples(self.X, self.sd, self.noise, placement.device, placement.memory_limit)
        return samples.under(Likelihood.of(self.loss, self.limits, samples.like))


class Placement(NamedTuple):
    """The arguments of these names."""

    memory_limit: Any = None
    device: Any = None
    group: Any = None
    checkpoint: Any = None
    checkpoint_every: Any = 60.0


def run(
    method_for: Callable[[Samples], Method],
    data: Data,
    search: tuple[Any, ...],
    placement: Placement,
    model: Mapping[str, Any],
    init: Any,
) -> Any:
    """`search` is the fields of `Options`. `model` defines the fit."""
    estimated = data.noise if isinstance(data.noise, Estimated) else None
    if estimated is not None:
        data = data._replace(sd=stated_sd(data, placement), noise=None)
    with explaining_shortage(placement.memory_limit is not None):
        if placement.group is None:
            samples = data.samples(placement)
            return _fitted(method_for, samples, Options(*search), placement, model, init, estimated)

        from mltorch._data.processes import Processes

        own = (
            placement.group
            if isinstance(placement.group, LabelledGroup)
            else LabelledGroup(placement.group)
        )
        team = Processes(own.group)
        with team.failing_together():
            if own.refusal is not None:
                raise own.refusal
            samples, options = data.samples(placement), Options(*search)
            team.enrol(samples.shape[0] if samples.shape else 1)
            if team.place < 0:
                return on_device(team.stand_by(), samples.home)
            samples.team = team
            shared = {
                **model,
                "the shape of a row": tuple(samples.shape[1:]),
                "the dtype of X": samples.like.dtype,
                "the kind of device": samples.like.device.type,
                "whether errors are given": samples.has_errors,
                "the loss": str(samples.likelihood or "gaussian"),
                "whether there is a checkpoint": placement.checkpoint is not None,
                "init": init if isinstance(init, str) else "given",
                **{
                    name: getattr(options, name) for name in ("n_starts", "seed", "tol", "max_iter")
                },
            }
            team.require_same({name: in_words(each) for name, each in shared.items()})
            if len(set(team.table([own.checksum])[0]) - {0}) > 1:
                raise ValueError(
                    "The processes' columns differ in their labels or in their order. Give X the "
                    "same columns on each, for instance with reindex."
                )
            if team.place:
                options = replace(options, progress=False)
            found: Any = _fitted(method_for, samples, options, placement, model, init)
            team.finish(float(found.chi2), on_device(found._without_samples(), torch.device("cpu")))
            return found


def _fitted(
    method_for: Callable[[Samples], Method],
    samples: Samples,
    options: Options,
    placement: Placement,
    model: Mapping[str, Any],
    init: Any,
    estimated: Estimated | None = None,
) -> Any:
    method = method_for(samples)
    if samples.likelihood:
        samples.likelihood.check_model(method.is_nonnegative, method.title)
        model = {**model, "loss": str(samples.likelihood)}
    if options.searches and not (isinstance(init, str) and init == "auto"):
        options = replace(options, n_starts=1)
    apart = placement.memory_limit, placement.group, placement.checkpoint
    if method.batch and any(each is not None for each in apart):
        raise ValueError(
            f"X of shape {tuple(samples.shape)} is a batch, which takes no memory_limit, group "
            "or checkpoint. Fit a part of the batch at a time or, if X is one tensor, use parafac "
            "or tucker without batch_dims."
        )
    for option in "memory_limit", "group":
        if getattr(placement, option) is not None and samples.shape:
            samples.refuse_tied_rows(option)
    if placement.checkpoint is not None:
        if options.seed is None:
            raise ValueError("A fit can be resumed only if its starts repeat. Give it a seed.")
        defining = {**model, "shape": tuple(samples.whole_shape)}
        words = ", ".join(f"{name}={in_words(each)}" for name, each in defining.items())
        plan = Plan.checked(placement.checkpoint, placement.checkpoint_every, words)
        options = replace(options, checkpoint=plan)
    if options.seed is None and samples.team.size > 1:
        drawn = samples.team.table([float(torch.randint(2**31, (), device="cpu"))])
        options = replace(options, seed=int(drawn[0][0]))
    fit, start = fit_batch if method.batch else fit_one, method.start(init)
    if estimated is not None:
        fit = partial(fit_estimating, fit, estimated, init)
    is_large = samples.shape.numel() > settings().threaded_cells or not samples.is_independent
    with fitting(samples.like.device, samples.team), using_threads(is_large):
        found = fit(method, samples, start, options)
    return found if samples.like.device == samples.home else on_device(found, samples.home)

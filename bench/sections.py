"""The fits that are compared between commits: those behind each benchmark, without the peers.

To keep a comparison to a few minutes, the slowest have a quarter of their rows.
This runs against earlier versions, so it and what it imports use only mltorch's public names.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from tensorly import datasets

from bench import batch, calls, correlated, gradients, measured, memory, multiway, multiway_memory
from bench.measure import MODELS, SD_LAWS, load, low_rank
from bench.miles import pca
from bench.optima import OPTIMA, table
from mltorch import least_squares, noise
from mltorch import numpy as ml
from tests.calibration_studies import metal_ions
from tests.multiway import compose, measure
from tests.simulated import random_errors, thesis_set

Call = Callable[[], Any]


class Case(NamedTuple):
    name: str
    prepare: Callable[[], Call]  # untimed; the call that it returns gives a fit, a list or None
    cost: Literal["time", "memory", "calls"] = "time"
    group: str = ""  # for a geometric mean of its own
    needs_data: bool = False


def _case(name: str, prepare: Callable[..., Call], *arguments: Any, **fields: Any) -> Case:
    return Case(name, partial(prepare, *arguments), **fields)


def _with(prepare: Callable[..., Call], starts: dict[str, Any]) -> Callable[..., Call]:
    return lambda *arguments: partial(prepare(*arguments), **starts)


def _each(fits: Sequence[Call]) -> Call:
    return lambda: [fit() for fit in fits]


def _measured(seeds: Sequence[int], starts: dict[str, Any]) -> Iterator[Case]:
    for seed in seeds:
        suffix = f", seed {seed}" * (len(seeds) > 1)
        for case in OPTIMA:
            yield Case(
                case.name + suffix,
                partial(case.prepare, seed=seed, **starts),
                group=measured.group_of(case) if case.is_available else "",
                needs_data=case.data != "kinetic",
            )
        yield Case(f"simulated 20 x 10{suffix}", partial(measured.tiny, seed=seed, **starts))


def _speed(starts: dict[str, Any]) -> Iterator[Case]:
    def prepare(law: str, rank: int) -> Call:
        X, sd = low_rank(5000, 500, 5, law)
        return partial(ml.mlpca, X, rank, sd=sd, **starts)

    for law in SD_LAWS:
        yield _case(f"sd {law}", prepare, law, 5)
    for rank in 4, 6:
        yield _case(f"at the wrong rank {rank}", prepare, next(iter(SD_LAWS)), rank)


def _hard(starts: dict[str, Any]) -> Iterator[Case]:
    def prepare(seed: int) -> Call:
        rng = np.random.default_rng(seed)
        simulation = random_errors(rng, 1000, 100)
        return partial(ml.mlpca, simulation.measure(rng), 2, sd=simulation.sd, **starts)

    for seed in range(5):
        yield _case(f"1000 x 100, draw {seed}", prepare, seed)


def _batch(starts: dict[str, Any]) -> Iterator[Case]:
    def prepare(law: str) -> Call:
        X, sd = batch.problems(law)
        return partial(ml.mlpca, X, 3, sd=sd, **starts)

    for law in SD_LAWS:
        yield _case(f"sd {law}", prepare, law)


def _starts(_: dict[str, Any]) -> Iterator[Case]:
    for name, fit in batch.small_fits().items():
        yield Case(f"30 of {name}", partial(partial, fit, init="random", n_starts=30))


def _multiway(starts: dict[str, Any]) -> Iterator[Case]:
    def prepare(fit: Callable[..., Any], data: Call, rank: int) -> Call:
        return partial(fit, data(), rank, **starts)

    yield _case("kinetic, PARAFAC", prepare, ml.parafac, lambda: table("kinetic")[0], 4)
    yield _case("kinetic, Tucker3", prepare, ml.tucker, lambda: table("kinetic")[0], 3)
    for draw in "normal", "uniform":
        yield _case(f"200^3, {draw} factors", prepare, ml.parafac, partial(multiway.cube, draw), 10)
    yield _case("IL2, PARAFAC", prepare, ml.parafac, lambda: datasets.load_IL2data().tensor, 3)


def _miles(_: dict[str, Any]) -> Iterator[Case]:
    def draws(scalable: bool) -> Call:
        fits = []
        for rng in map(np.random.default_rng, range(20)):
            simulation = thesis_set(4, rng)
            X = simulation.measure(rng)
            fits.append(partial(ml.miles, X, pca, sd=simulation.sd, scalable=scalable))
        return _each(fits)

    yield _case("set 4, any function", draws, False)
    yield _case("set 4, scalable", draws, True)
    yield from _ready_made_miles()


def _ready_made_miles() -> Iterator[Case]:
    def prepare(data: Call) -> Call:
        X, sd = data()
        return partial(ml.miles, X, least_squares.pca(5), sd=sd)

    def million() -> tuple[Any, Any]:
        """Like the million cells of ``mltorch bench``."""
        rng = np.random.default_rng(0)
        sd = rng.uniform(0.05, 0.15, (3164, 316))
        return rng.normal(size=(3164, 5)) @ rng.normal(size=(5, 316)) + rng.normal(0, sd), sd

    yield _case("500 x 500, MILES with ready-made PCA", prepare, partial(low_rank, 500, 500, 5))
    yield _case("3164 x 316, MILES with ready-made PCA", prepare, million)


def _correlated(starts: dict[str, Any]) -> Iterator[Case]:
    def prepare(structure: Callable[..., Any], data: Callable[..., Any], *shape: int) -> Call:
        X, *errors = data(*shape)
        return lambda: ml.mlpca(X, 3, noise=structure(*errors), **starts)

    def with_a_ramp(m: int, n: int) -> tuple[Any, ...]:
        return *low_rank(m, n, 3), np.linspace(0, 0.1, n)[:, None]

    yield _case("60 x 50, a block a row", prepare, noise.Correlated, correlated.block_a_row, 60, 50)
    yield _case("2000 x 500, Kronecker", prepare, noise.Kronecker, correlated.separable, 2000, 500)
    yield _case(
        "250 x 200, a block a row", prepare, noise.Correlated, correlated.block_a_row, 250, 200
    )
    yield _case("300 x 200, banded", prepare, noise.Full, correlated.banded, 300, 200)
    yield _case("2000 x 500, LowRank", prepare, noise.LowRank, with_a_ramp, 2000, 500)


def _gradients(starts: dict[str, Any]) -> Iterator[Case]:
    def backward(fit: Callable[..., Any], data: Call) -> Call:
        inputs = gradients.tracked(*data())
        found = fit(*inputs, **starts)
        fitted = found.reconstruct()
        probe = torch.from_numpy(np.random.default_rng(0).normal(size=fitted.shape))

        def call() -> Any:
            torch.autograd.grad(fitted, inputs, probe, retain_graph=True)
            return found

        return call

    def layer() -> Call:
        module, X, sd = gradients.projection()

        def call() -> None:
            torch.autograd.grad(module(X, sd)[0].square().sum(), (X, sd, module.loadings))

        return call

    for title, (fit, data) in gradients.fits().items():
        yield _case(title, backward, fit, data)
    yield Case("projection layer, both passes", layer)


def _calibration(_: dict[str, Any]) -> Iterator[Case]:
    def folds() -> Call:
        X, sd, y = metal_ions(load("metal_ions"))

        def call() -> Any:
            """Folds report no chi², so that of the models of all samples stands in for it."""
            found = ml.cross_validate(X, y, range(1, 7), sd=sd, fit_intercept=False)
            models = found.models.values()
            return SimpleNamespace(
                chi2=[np.sum(((X - each.scores @ each.loadings.T) / sd) ** 2) for each in models],
                n_iter=[each.n_iter for each in models],
                converged=found.converged,
            )

        return call

    def pls() -> Call:
        X, _ = low_rank(10_000, 1000, 30)
        return partial(
            ml.pls, X, X[:, :50].sum(1) + np.random.default_rng(1).normal(size=10_000), 20
        )

    yield Case("metal_ions, 128 folds at 6 ranks", folds, needs_data=True)
    yield Case("PLS, 10000 x 1000", pls)


@cache
def _files() -> tempfile.TemporaryDirectory[str]:
    """A fiftieth of the rows of `bench.large`. The folder is removed when the process ends."""
    rng, folder = np.random.default_rng(0), tempfile.TemporaryDirectory()
    factors = [rng.random((10_000, 5)), rng.normal(size=(25, 5)), rng.normal(size=(20, 5))]
    for name, array in zip(("X", "sd"), measure(rng, compose(factors)), strict=True):
        np.save(Path(folder.name, name), np.ascontiguousarray(array))
    return folder


def _from_files(model: str, limit: str | None, starts: dict[str, Any]) -> Call:
    paths = (Path(_files().name, name) for name in ("X.npy", "sd.npy"))
    X, sd = (np.load(path, mmap_mode="r" if limit else None) for path in paths)
    if model == "mlpca":
        X, sd = X.reshape(len(X), -1), sd.reshape(len(X), -1)
    return partial(getattr(ml, model), X, 5, sd=sd, memory_limit=limit, **starts)


def _large(starts: dict[str, Any]) -> Iterator[Case]:
    for model in "mlpca", "parafac":
        yield _case(f"{model} of 80 MB, in memory", _from_files, model, None, starts)
        yield _case(f"{model} of 80 MB, streamed", _from_files, model, "20MB", starts)


def _memory(starts: dict[str, Any]) -> Iterator[Case]:
    peak = partial(_case, cost="memory")
    for m, n, kind in memory.CASES:
        yield peak(f"{m} x {n}, {kind}", _with(memory.prepare, starts), m, n, kind)
    for case in _correlated(starts):
        yield case._replace(cost="memory")
    yield peak("gradient, 2000 x 500", gradients.prepare, "mltorch", 1)
    yield from (case._replace(cost="memory") for case in _ready_made_miles())
    # Not from files, whose mapped pages would count.
    limited = _with(memory.prepare, starts | {"memory_limit": "20MB"})
    yield peak("10000 x 500, streamed", limited, 10_000, 500, "complete")


def _multiway_memory(starts: dict[str, Any]) -> Iterator[Case]:
    prepare = _with(multiway_memory.prepare, starts)
    for model, whole, rank, kind in multiway_memory.CASES:
        longest = np.argmax(whole)
        shape = tuple(size // 4 if mode == longest else size for mode, size in enumerate(whole))
        name = f"{model} {'x'.join(map(str, shape))}, {kind}"
        yield _case(name, prepare, model, shape, rank, kind, cost="memory")


def _calls(_: dict[str, Any]) -> Iterator[Case]:
    for model in MODELS:
        for members in calls.MEMBERS:
            count = partial(partial, calls.count, model, members)
            yield Case(f"{model}, {members} at once", count, "calls")


_SIMULATED = {
    "speed": _speed,
    "hard": _hard,
    "batch": _batch,
    "starts": _starts,
    "multiway": _multiway,
    "miles": _miles,
    "correlated": _correlated,
    "gradients": _gradients,
    "calibration": _calibration,
    "large": _large,
    "memory": _memory,
    "multiway_memory": _multiway_memory,
    "calls": _calls,
}
SECTIONS = ("measured", *_SIMULATED)


def cases(section: str, seeds: Sequence[int], starts: dict[str, Any]) -> list[Case]:
    """`starts` holds `n_starts`, or nothing for each version's default."""
    return list(_measured(seeds, starts) if section == "measured" else _SIMULATED[section](starts))

"""One of each kind of object that can be saved. ``python -m tests.savable`` adds missing files."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import sparse

import mltorch
from mltorch import least_squares, losses, noise, pretreatment, sklearn
from mltorch._models.result import Result
from mltorch._utils.format import FORMAT_VERSION
from tests.large_cases import case

FOLDER = Path(__file__).parent / "saved"
CHECKPOINTS = ["second order", "tucker"]  # of the cases in large_cases.py


@cache
def data():
    """From no generator, so that the numbers never change."""

    def waves(*shape):
        return np.sin(np.arange(1, np.prod(shape) + 1) ** 2.0).reshape(shape)

    y, spectra, third = np.split(1.1 + waves(17, 2), [8, 13])
    cube = np.einsum("ia,ja,ka->ijk", y, spectra, third) + 0.01 * waves(8, 5, 4)
    return cube[..., 0], 0.01 + 0.005 * waves(8, 5) ** 2, y, cube


def examples():
    X, sd, y, cube = data()
    frame, covariance = pd.DataFrame(X, columns=list("abcde")), 1e-4 * (np.eye(5) + 0.3)
    one = {"n_starts": 1}  # as version 1 made by default
    robust = {"sd": sd, "loss": losses.Huber(0.5), "limits": (None, 5.0), **one}
    made = {
        "mlpca": lambda: mltorch.mlpca(X, 2, sd=sd, offset="columns"),
        "arrays": lambda: mltorch.numpy.mlpca(X.astype(np.float32), 2),
        "batch": lambda: mltorch.mlpca(np.stack((X, 2 * X)), 2, sd=sd),
        "projection": lambda: mltorch.mlpca(X, 2).project(X),
        "tracked projection": lambda: mltorch.mlpca(X, 2).project(
            torch.tensor(X, requires_grad=True)
        ),
        "ranks": lambda: mltorch.select_rank(X, [1, 2], sd=sd, **one),
        "parafac": lambda: mltorch.parafac(cube, 2, constraints="nonnegative", **one),
        "tucker": lambda: mltorch.tucker(cube, 2, **one),
        "mcr": lambda: mltorch.mcr(X, 2, sd=sd),
        "mcr batch": lambda: mltorch.mcr(np.stack((X, 2 * X)), 2, sd=sd),
        "parafac batch": lambda: mltorch.parafac(
            np.stack((cube, 2 * cube)), 2, sd=0.01, batch_dims=1, **one
        ),
        "tucker batch": lambda: mltorch.tucker(np.stack((cube, 2 * cube)), 2, batch_dims=1, **one),
        "robust fit": lambda: mltorch.mlpca(X, 2, **robust),
        "robust calibration": lambda: mltorch.mlpcr(
            X, y, 2, **robust | {"loss": losses.StudentT()}
        ),
        "censored fit": lambda: mltorch.parafac(cube, 2, sd=0.01, limits=(0.1, None), **one),
        "counts": lambda: mltorch.mlpca((20 * X).round(), 1, loss=losses.Poisson("log", 2), **one),
        "estimated errors": lambda: mltorch.mlpca(
            X, 1, noise=noise.Estimated("columns", sd), **one
        ),
        "miles": lambda: mltorch.miles(X, least_squares.pca(2), sd=sd),
        "match": lambda: mltorch.factor_match([y, y], [y, y]),
        "halves": lambda: mltorch.split_half(cube, 2, **one),
        "line": lambda: mltorch.fit_line(*y.T),
        "pls": lambda: mltorch.pls(X, y, 2, scale=True),
        "mlpcr": lambda: mltorch.mlpcr(X, y[:, 0], 2, noise=noise.Correlated(covariance)),
        "prediction": lambda: mltorch.cls(X, y).assess(X),
        "merit": lambda: mltorch.cls(X, y).figures_of_merit(X),
        "validation": lambda: mltorch.cross_validate(X, y, [1, 2], "pcr"),
        "transfer": lambda: mltorch.transfer(X, cube[..., 1], 2, sd=sd, secondary_sd=0.01),
        "kronecker": lambda: noise.Kronecker(None, covariance, ridge=0.1),
        "low rank": lambda: noise.LowRank(sd, np.full((5, 1), 0.01)),
        "full": lambda: noise.Full(precision=np.eye(40, dtype=np.float32) + 0.1, order="F"),
        "sparse": lambda: noise.Full(sparse.diags([0.3, 1, 0.3], [-1, 0, 1], (40, 40))),
        "estimator PARAFAC": lambda: sklearn.PARAFAC(constraints={1: "nonnegative"}, **one).fit(
            cube
        ),
        "estimator with limits": lambda: sklearn.MLPCA(loss="huber", limits=(None, 5.0), **one).fit(
            X, sd=sd
        ),
        "estimator Line": lambda: sklearn.Line().fit(y[:, :1], y[:, 1]),
        "estimator MLTransfer": lambda: sklearn.MLTransfer(**one).fit(X, frame),
    }
    dated = frame.set_axis(pd.date_range("2024-01-01", periods=8, tz="Europe/Oslo", name="day"))
    made |= {
        "labelled fit": lambda: mltorch.mlpcr(
            dated, pd.Series(y[:, 0], dated.index, name="fat"), 2
        ),
        "labelled errors": lambda: noise.Independent(pd.DataFrame(sd, dated.index, frame.columns)),
    }
    steps = pretreatment.msc(), pretreatment.savitzky_golay(3, 1), pretreatment.fourier(taper=0.1)
    made |= {
        "pretreatment": lambda: mltorch.fit_pretreatment(X, *steps, sd=sd),
        "drift": lambda: mltorch.correct_drift(mltorch.mlpca(X, 2), X + 0.1, 0, sd=sd),
        "piecewise": lambda: mltorch.pds(X, cube[..., 1], 3),
        "target": lambda: mltorch.target_test(X, cube[:2, :, 1], 2, sd=sd, target_sd=0.02),
        "local": lambda: mltorch.lwr(X, y, 2, 6, sd=sd),
        "estimator MSC": lambda: sklearn.MSC().fit(frame),
        "estimator UnitArea": lambda: sklearn.UnitArea(channels=[0, 1, 3]).fit(frame),
        "estimator Baseline": lambda: sklearn.Baseline().fit(frame),
        "estimator SavitzkyGolay": lambda: sklearn.SavitzkyGolay(3, 1, derivative=1).fit(frame),
        "estimator FourierFilter": lambda: sklearn.FourierFilter(high=0.25).fit(frame),
        "estimator PDS": lambda: sklearn.PDS(3).fit(frame, cube[..., 1]),
        "estimator LWR": lambda: sklearn.LWR(2, 6).fit(frame, y, sd=sd),
        "estimator DriftCorrector": lambda: sklearn.DriftCorrector(order=0).fit(frame, sd=sd),
        "estimator TargetFactorAnalysis": lambda: sklearn.TargetFactorAnalysis(**one).fit(
            frame, sd=sd
        ),
        "estimator WithPretreatment": lambda: sklearn.WithPretreatment(
            [sklearn.Baseline(0)], sklearn.MLPCR(**one)
        ).fit(frame, y, sd=sd),
    }
    for name in "MLPCA", "MLPCAImputer", "MCR", "MLPCR", "MLLRR", "PLS", "PCR", "CLS":
        new = partial(getattr(sklearn, name), **one if name[0] == "M" else {})
        made[f"estimator {name}"] = lambda new=new: new().fit(frame, y, sd=sd)
    return made


def behaviour(model):
    """Every public attribute, and what the methods give."""
    X, _, _, cube = data()
    if isinstance(model, noise.Noise):
        return behaviour(mltorch.mlpca(X, 2, noise=model, n_starts=1))
    if hasattr(model, "get_params"):
        given = {"PARAFAC": cube, "Line": X[:, :1]}.get(type(model).__name__, X)
        given = (
            pd.DataFrame(given, columns=model.feature_names_in_)
            if hasattr(model, "feature_names_in_")
            else given
        )
        if hasattr(model, "test"):
            return {"params": repr(model), "out": behaviour(model.test(given[:1], 0.02))}
        return {
            "params": repr(model),
            "model": behaviour(model.model_),
            "out": model.predict(given) if hasattr(model, "predict") else model.transform(given),
        }
    model = getattr(model, "_result", model)
    if isinstance(model, list | tuple | dict):
        return [behaviour(each) for each in (model.values() if isinstance(model, dict) else model)]
    if not isinstance(model, Result):
        return model.detach().cpu().numpy() if isinstance(model, torch.Tensor) else model
    found = {name: getattr(model, name) for name in dir(model) if name[0] != "_"}
    calls = {
        "reconstruct": (),
        "reconstruction_sd": (),
        "interval": (),
        "assess": (X,),
        "to_primary": (X,),
        "apply": (X,),
    }
    if "predict" in found and "assess" not in found:
        calls["predict"] = (X,)
    if "reduce" in found and model._chart is not None:
        # Which channels are the anchors may change; what a fit makes of them may not.
        Z, errors = model.reduce(X, sd=0.001)
        found["reduce"] = model.expand(
            mltorch.mlpca(Z, 1, noise=errors, offset="columns").reconstruct()
        )
    if "project" in found:
        calls["project"] = (model.reconstruct() * 1.01,)
    results = {name: found[name](*given) for name, given in calls.items() if name in found}
    return {name: behaviour(each) for name, each in (found | results).items() if not callable(each)}


def file_of(name, version=FORMAT_VERSION):
    return FOLDER / f"v{version}" / f"{name.replace(' ', '_')}.safetensors"


if __name__ == "__main__":
    for name, make in examples().items():
        if not file_of(name).exists():
            mltorch.save(make(), file_of(name))
    for name in CHECKPOINTS:
        if not (path := file_of(f"checkpoint {name}")).exists():
            case(name).fit(checkpoint=path, max_iter=3)

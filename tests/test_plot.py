"""What the plots draw."""

from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

from mltorch import numpy as ml
from mltorch import plot
from mltorch.io import Table
from tests.multiway import trilinear
from tests.test_calibration import mixtures


@pytest.fixture
def ax():
    figure = Figure(figsize=(3, 2), dpi=40)
    yield figure.add_subplot()
    figure.savefig(BytesIO(), format="raw")  # bad text fails only when drawn


def labelled(X):
    names = (
        [f"$\\bad{k}$" for k in range(len(X))],
        *([str(400 + 2 * k) for k in range(size)] for size in X.shape[1:]),
    )
    return Table(Path("data"), X, names, ("$\\bad$",) * X.ndim)


def test_ellipses_are_the_contours_of_the_covariance(rng, ax):
    X, sd, _ = mixtures(rng, k=3)
    found = ml.mlpca(X, 3, sd=sd).project(X, sd=sd)
    assert plot.scores(found, (2, 0), level=0.9, labels=labelled(X), ax=ax) is ax
    (ellipses,) = ax.collections
    assert_allclose(ellipses.get_offsets(), found.scores[:, [2, 0]])
    angle, inverse = (
        np.radians(ellipses.get_angles()[0]),
        np.linalg.inv(found.covariance[0][np.ix_([2, 0], [2, 0])]),
    )
    for length, turn in (
        (ellipses.get_widths()[0], angle),
        (ellipses.get_heights()[0], angle + np.pi / 2),
    ):
        edge = length / 2 * np.array([np.cos(turn), np.sin(turn)])
        assert edge @ inverse @ edge == pytest.approx(stats.chi2.ppf(0.9, 2))
    assert len(ax.texts) == 25


def test_profiles_lie_on_their_axes(rng, ax):
    X = trilinear(rng)[0]
    fit = ml.parafac(X, 2)
    plot.loadings(fit, 2, labels=labelled(X), ax=ax)
    assert_allclose(ax.lines[1].get_xydata(), np.c_[400 + 2 * np.arange(7), fit.factors[2][:, 1]])


@pytest.mark.parametrize("is_multiway", [False, True])
def test_the_residual_map(rng, ax, is_multiway):
    X, sd, _ = trilinear(rng, missing=0.1) if is_multiway else mixtures(rng)
    fit = (ml.parafac if is_multiway else ml.mlpca)(X, 2, sd=sd)
    plot.residuals(fit, X, sd=sd, sample=3, labels=labelled(X), ax=ax)
    expected = (X - fit.reconstruct()) / sd
    assert_allclose(
        ax.collections[0].get_array().filled(np.nan), expected[3] if is_multiway else expected
    )


@pytest.mark.parametrize(
    "kind", ["chi2", "rmsecv", "convergence", "predicted", "leverage", "rank 1"]
)
def test_curves_and_points(rng, ax, kind):
    X, sd, y = mixtures(rng)
    selection, validation, labels = (
        ml.select_rank(X, [1, 2], sd=sd),
        ml.cross_validate(X, y, [1, 2], "pls"),
        labelled(X),
    )
    fit, model = selection.fits[1], validation.models[2]
    draw, expected = {
        "chi2": (lambda: plot.ranks(selection, ax=ax), selection.chi2),
        "rmsecv": (
            lambda: plot.ranks(validation, names=["_a", "$\\bad$"], ax=ax),
            validation.rmsecv[:, 0],
        ),
        "convergence": (lambda: plot.convergence(fit, ax=ax), (fit.history - fit.chi2)[:2]),
        "predicted": (
            lambda: plot.predicted(model.assess(X), y, 1, labels=labels, ax=ax),
            model.fitted[:, 1],
        ),
        "leverage": (lambda: plot.leverage(model, labels=labels, ax=ax), model.leverage),
        "rank 1": (
            lambda: plot.scores(fit.project(X, sd=sd), labels=labels, ax=ax),
            fit.scores[:, 0],
        ),
    }[kind]
    assert_allclose(np.array(draw().lines[0].get_ydata(), float)[: len(expected)], expected)


def test_wrong_use(rng, ax):
    X, _, y = mixtures(rng)
    with pytest.raises(TypeError, match="takes Calibration"):
        plot.leverage(ml.mlpca(X, 2), ax=ax)
    with pytest.raises(ValueError, match="Table that was fitted"):
        plot.loadings(ml.pls(X, y, 2), labels=labelled(X[:, :3]), ax=ax)
    with pytest.raises(ValueError, match="each of 2 responses"):
        plot.ranks(ml.cross_validate(X, y, [1], "pls"), names=["fat"], ax=ax)


@pytest.mark.parametrize("name", ["scores", "loadings", "residuals", "predicted", "leverage"])
def test_labels_that_are_no_table_are_refused_before_anything_is_drawn(rng, ax, name):
    X, _, y = mixtures(rng)
    fit, model = ml.mlpca(X, 1), ml.pls(X, y, 1)
    given = {"residuals": (fit, X), "predicted": (model, y)}.get(name, (model,))
    with pytest.raises(ValueError, match="Table that was fitted"):
        getattr(plot, name)(*given, labels=["a"] * len(X), ax=ax)
    assert not ax.has_data()


def test_the_sample_of_a_residual_map(rng, ax):
    X = trilinear(rng, (5, 4, 3))[0]
    fit = ml.parafac(X, 1)
    assert plot.residuals(fit, X, sample=-1, ax=ax).get_title() == "sample 5"
    with pytest.raises(ValueError, match="from 0 to 4"):
        plot.residuals(fit, X, sample=5, ax=ax)


def test_residuals_of_counts_and_of_censored_cells(rng):
    def drawn(fit, X, **given):
        return plot.residuals(fit, X, **given).collections[0].get_array().reshape(X.shape)

    counts = rng.poisson(np.outer([2, 4, 6, 8], [1, 2, 3])) + 1.0
    expected = np.outer(counts.sum(1), counts.sum(0)) / counts.sum()
    fit = ml.mcr(counts, 1, loss="poisson")
    np.testing.assert_allclose(drawn(fit, counts), (counts - expected) / expected**0.5, atol=1e-4)
    assert plot.convergence(fit).get_title().startswith("converged at objective")
    X = np.maximum(np.outer([1.0, 2, 3, 4], [1, 3, 5]), 2.5)
    given = {"sd": 0.1, "limits": (2.5, None)}
    np.testing.assert_allclose(drawn(ml.mlpca(X, 1, **given), X, **given), 0, atol=1e-3)

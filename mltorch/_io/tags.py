"""The tag under which each class is saved.

Tags are part of the saved format and never change. When a class is renamed or moved, only its path
here does. Format version 1 wrote the Python names of its day instead, which are still read.
"""

from __future__ import annotations

from functools import cache
from importlib import import_module
from typing import Any

# The tag, the class's path within mltorch, and its name in format version 1.
Row = tuple[str, str, str | None]
OBJECTS: tuple[Row, ...] = (
    ("calibration", "Calibration", "Calibration"),
    ("cross_validation", "CrossValidation", "CrossValidation"),
    ("drift_correction", "DriftCorrection", "DriftCorrection"),
    ("factor_match", "FactorMatch", "FactorMatch"),
    ("figures_of_merit", "FiguresOfMerit", "FiguresOfMerit"),
    ("line_fit", "LineFit", "LineFit"),
    ("local_calibration", "LocalCalibration", "LocalCalibration"),
    ("mcr_batch", "MCRBatch", None),
    ("mcr_fit", "MCRFit", "MCRFit"),
    ("miles_fit", "MILESFit", "MILESFit"),
    ("mlpca_batch", "MLPCABatch", "MLPCABatch"),
    ("mlpca_fit", "MLPCAFit", "MLPCAFit"),
    ("parafac_batch", "ParafacBatch", None),
    ("parafac_fit", "ParafacFit", "ParafacFit"),
    ("piecewise_transfer", "PiecewiseTransfer", "PiecewiseTransfer"),
    ("prediction", "Prediction", "Prediction"),
    ("pretreatment", "Pretreatment", "Pretreatment"),
    ("projection", "Projection", "Projection"),
    ("rank_selection", "RankSelection", "RankSelection"),
    ("split_half", "SplitHalf", "SplitHalf"),
    ("target_test", "TargetTest", "TargetTest"),
    ("transfer", "Transfer", "Transfer"),
    ("tucker_batch", "TuckerBatch", None),
    ("tucker_fit", "TuckerFit", "TuckerFit"),
    ("differentiable_projection", "_inference.projection._TrackedProjection", "_TrackedProjection"),
    ("constraint", "_constraints.constraint.Constraint", "Constraint"),
    ("gaussian_loss", "losses._Gaussian", None),
    ("huber_loss", "losses.Huber", None),
    ("poisson_loss", "losses.Poisson", None),
    ("student_loss", "losses.StudentT", None),
    ("subspace", "_inference.span.Span", "Span"),
    ("linear_scoring", "_calibration.scoring.Rotation", "Rotation"),
    ("weighted_scoring", "_calibration.scoring.Projector", "Projector"),
)
# Apart, because importing them needs scikit-learn.
ESTIMATORS: tuple[Row, ...] = (
    ("baseline", "sklearn.Baseline", "Baseline"),
    ("cls", "sklearn.CLS", "CLS"),
    ("drift_corrector", "sklearn.DriftCorrector", "DriftCorrector"),
    ("fourier_filter", "sklearn.FourierFilter", "FourierFilter"),
    ("lwr", "sklearn.LWR", "LWR"),
    ("line", "sklearn.Line", "Line"),
    ("mcr", "sklearn.MCR", "MCR"),
    ("mllrr", "sklearn.MLLRR", "MLLRR"),
    ("mlpca", "sklearn.MLPCA", "MLPCA"),
    ("mlpca_imputer", "sklearn.MLPCAImputer", "MLPCAImputer"),
    ("mlpcr", "sklearn.MLPCR", "MLPCR"),
    ("ml_transfer", "sklearn.MLTransfer", "MLTransfer"),
    ("msc", "sklearn.MSC", "MSC"),
    ("parafac", "sklearn.PARAFAC", "PARAFAC"),
    ("pcr", "sklearn.PCR", "PCR"),
    ("pds", "sklearn.PDS", "PDS"),
    ("pls", "sklearn.PLS", "PLS"),
    ("savitzky_golay", "sklearn.SavitzkyGolay", "SavitzkyGolay"),
    ("target_factor_analysis", "sklearn.TargetFactorAnalysis", "TargetFactorAnalysis"),
    ("unit_area", "sklearn.UnitArea", "UnitArea"),
    ("with_pretreatment", "sklearn.WithPretreatment", "WithPretreatment"),
)


def tag_of(value: Any, table: tuple[Row, ...]) -> str | None:
    """The tag of exactly this value's class, or None if the table does not have it."""
    return _tags(table).get(type(value))


def tagged(tag: str, table: tuple[Row, ...]) -> Any:
    """The class that a file means by a tag. Nothing outside the table is ever imported."""
    for own, path, in_version_1 in table:
        if tag == own or (in_version_1 and tag == in_version_1):
            return _imported(path)
    raise KeyError(tag)


@cache
def _tags(table: tuple[Row, ...]) -> dict[type, str]:
    return {_imported(path): tag for tag, path, _ in table}


def _imported(path: str) -> Any:
    module, _, name = f"mltorch.{path}".rpartition(".")
    return getattr(import_module(module), name)

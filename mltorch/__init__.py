"""Maximum-likelihood low-rank models for data with unequal, correlated or missing errors."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from mltorch import _moved as _moved
from mltorch._version import __version__ as __version__

__all__ = [
    "Calibration",
    "ConvergenceWarning",
    "CrossValidation",
    "DegeneracyWarning",
    "DriftCorrection",
    "FactorMatch",
    "FiguresOfMerit",
    "LineFit",
    "LocalCalibration",
    "MCRBatch",
    "MCRFit",
    "MILESFit",
    "MLPCABatch",
    "MLPCAFit",
    "ParafacBatch",
    "ParafacFit",
    "PiecewiseTransfer",
    "Prediction",
    "Pretreatment",
    "Projection",
    "RankSelection",
    "SplitHalf",
    "TargetTest",
    "Transfer",
    "TuckerBatch",
    "TuckerFit",
    "UnderdeterminedWarning",
    "cls",
    "core_consistency",
    "correct_drift",
    "cross_validate",
    "factor_match",
    "fit_line",
    "fit_pretreatment",
    "from_tensorly",
    "kennard_stone",
    "least_squares",
    "load",
    "losses",
    "lwr",
    "mcr",
    "miles",
    "mllrr",
    "mlpca",
    "mlpcr",
    "nn",
    "noise",
    "parafac",
    "pcr",
    "pds",
    "pls",
    "pretreatment",
    "save",
    "scatter_sd",
    "select_rank",
    "split_half",
    "target_test",
    "transfer",
    "tucker",
]

# Names load on first use, so that the command line can answer --help without importing torch.
_HOMES = {
    "Calibration": "_calibration.result",
    "ConvergenceWarning": "_utils.warnings",
    "CrossValidation": "_calibration.validation",
    "DegeneracyWarning": "_utils.warnings",
    "DriftCorrection": "_preprocessing.drift",
    "FactorMatch": "_models.multiway.matching",
    "FiguresOfMerit": "_calibration.merit",
    "LineFit": "_models.line",
    "LocalCalibration": "_calibration.local",
    "MCRBatch": "_models.multiway.batches",
    "MCRFit": "_models.multiway.results",
    "MILESFit": "_models.miles.fit",
    "MLPCABatch": "_models.mlpca.result",
    "MLPCAFit": "_models.mlpca.result",
    "ParafacBatch": "_models.multiway.batches",
    "ParafacFit": "_models.multiway.results",
    "PiecewiseTransfer": "_calibration.piecewise",
    "Prediction": "_calibration.result",
    "Pretreatment": "_preprocessing.chain",
    "Projection": "_inference.projection",
    "RankSelection": "_inference.rank",
    "SplitHalf": "_models.multiway.matching",
    "TargetTest": "_inference.target",
    "Transfer": "_calibration.transfer",
    "TuckerBatch": "_models.multiway.batches",
    "TuckerFit": "_models.multiway.results",
    "UnderdeterminedWarning": "_utils.warnings",
    "cls": "_calibration.classical",
    "core_consistency": "_models.multiway.consistency",
    "correct_drift": "_preprocessing.drift",
    "cross_validate": "_calibration.validation",
    "factor_match": "_models.multiway.matching",
    "fit_line": "_models.line",
    "fit_pretreatment": "_preprocessing.chain",
    "from_tensorly": "_models.multiway.interchange",
    "kennard_stone": "_calibration.selection",
    "load": "_io.saved",
    "lwr": "_calibration.local",
    "mcr": "_models.multiway.mcr",
    "miles": "_models.miles.fit",
    "mllrr": "_calibration.likelihood",
    "mlpca": "_models.mlpca.fit",
    "mlpcr": "_calibration.likelihood",
    "parafac": "_models.multiway.parafac",
    "pcr": "_calibration.linear",
    "pds": "_calibration.piecewise",
    "pls": "_calibration.linear",
    "save": "_io.saved",
    "scatter_sd": "noise._scatter",
    "select_rank": "_inference.rank",
    "split_half": "_models.multiway.matching",
    "target_test": "_inference.target",
    "transfer": "_calibration.transfer",
    "tucker": "_models.multiway.tucker",
}

if _TYPE_CHECKING:
    from mltorch import io as io
    from mltorch import least_squares, losses, nn, noise, pretreatment
    from mltorch import numpy as numpy
    from mltorch import plot as plot
    from mltorch import sklearn as sklearn
    from mltorch._calibration.classical import cls
    from mltorch._calibration.likelihood import mllrr, mlpcr
    from mltorch._calibration.linear import pcr, pls
    from mltorch._calibration.local import LocalCalibration, lwr
    from mltorch._calibration.merit import FiguresOfMerit
    from mltorch._calibration.piecewise import PiecewiseTransfer, pds
    from mltorch._calibration.result import Calibration, Prediction
    from mltorch._calibration.selection import kennard_stone
    from mltorch._calibration.transfer import Transfer, transfer
    from mltorch._calibration.validation import CrossValidation, cross_validate
    from mltorch._inference.projection import Projection
    from mltorch._inference.rank import RankSelection, select_rank
    from mltorch._inference.target import TargetTest, target_test
    from mltorch._io.saved import load, save
    from mltorch._models.line import LineFit, fit_line
    from mltorch._models.miles.fit import MILESFit, miles
    from mltorch._models.mlpca.fit import mlpca
    from mltorch._models.mlpca.result import MLPCABatch, MLPCAFit
    from mltorch._models.multiway.batches import MCRBatch, ParafacBatch, TuckerBatch
    from mltorch._models.multiway.consistency import core_consistency
    from mltorch._models.multiway.interchange import from_tensorly
    from mltorch._models.multiway.matching import (
        FactorMatch,
        SplitHalf,
        factor_match,
        split_half,
    )
    from mltorch._models.multiway.mcr import mcr
    from mltorch._models.multiway.parafac import parafac
    from mltorch._models.multiway.results import MCRFit, ParafacFit, TuckerFit
    from mltorch._models.multiway.tucker import tucker
    from mltorch._preprocessing.chain import Pretreatment, fit_pretreatment
    from mltorch._preprocessing.drift import DriftCorrection, correct_drift
    from mltorch._utils.warnings import (
        ConvergenceWarning,
        DegeneracyWarning,
        UnderdeterminedWarning,
    )
    from mltorch.noise._scatter import scatter_sd
else:

    def __getattr__(name: str) -> object:
        if name in (
            "io",
            "least_squares",
            "losses",
            "nn",
            "noise",
            "numpy",
            "plot",
            "pretreatment",
            "sklearn",
        ):
            return _import_module(f"mltorch.{name}")
        if name in _HOMES:
            return getattr(_import_module(f"mltorch.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'mltorch' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "io", "numpy", "plot", "sklearn", "__version__"]

"""Maximum-likelihood low-rank models for data with unequal, correlated or missing errors."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "DegeneracyWarning",
    "FactorMatch",
    "MCRFit",
    "MILESFit",
    "MLPCABatch",
    "MLPCAFit",
    "ParafacFit",
    "Projection",
    "RankSelection",
    "SplitHalf",
    "TuckerFit",
    "UnderdeterminedWarning",
    "core_consistency",
    "factor_match",
    "from_tensorly",
    "least_squares",
    "mcr",
    "miles",
    "mlpca",
    "nn",
    "noise",
    "parafac",
    "scatter_sd",
    "select_rank",
    "split_half",
    "tucker",
]

# Names load on first use, so that the command line can answer --help without importing torch.
_HOMES = {
    "ConvergenceWarning": "_warnings",
    "DegeneracyWarning": "_warnings",
    "FactorMatch": "_models.multiway.diagnostics",
    "MCRFit": "_models.multiway.results",
    "MILESFit": "_models.miles.fit",
    "MLPCABatch": "_models.mlpca.batch_result",
    "MLPCAFit": "_models.mlpca.result",
    "ParafacFit": "_models.multiway.results",
    "Projection": "_models.projection",
    "RankSelection": "_models.mlpca.rank",
    "SplitHalf": "_models.multiway.diagnostics",
    "TuckerFit": "_models.multiway.results",
    "UnderdeterminedWarning": "_warnings",
    "core_consistency": "_models.multiway.diagnostics",
    "factor_match": "_models.multiway.diagnostics",
    "from_tensorly": "_models.multiway.interchange",
    "mcr": "_models.multiway.mcr",
    "miles": "_models.miles.fit",
    "mlpca": "_models.mlpca.fit",
    "parafac": "_models.multiway.parafac",
    "scatter_sd": "noise._scatter",
    "select_rank": "_models.mlpca.rank",
    "split_half": "_models.multiway.diagnostics",
    "tucker": "_models.multiway.tucker",
}

if _TYPE_CHECKING:
    from mltorch import least_squares, nn, noise
    from mltorch import numpy as numpy
    from mltorch._models.miles.fit import MILESFit, miles
    from mltorch._models.mlpca.batch_result import MLPCABatch
    from mltorch._models.mlpca.fit import mlpca
    from mltorch._models.mlpca.rank import RankSelection, select_rank
    from mltorch._models.mlpca.result import MLPCAFit
    from mltorch._models.multiway.diagnostics import (
        FactorMatch,
        SplitHalf,
        core_consistency,
        factor_match,
        split_half,
    )
    from mltorch._models.multiway.interchange import from_tensorly
    from mltorch._models.multiway.mcr import mcr
    from mltorch._models.multiway.parafac import parafac
    from mltorch._models.multiway.results import MCRFit, ParafacFit, TuckerFit
    from mltorch._models.multiway.tucker import tucker
    from mltorch._models.projection import Projection
    from mltorch._warnings import ConvergenceWarning, DegeneracyWarning, UnderdeterminedWarning
    from mltorch.noise._scatter import scatter_sd
else:

    def __getattr__(name: str) -> object:
        if name in ("least_squares", "nn", "noise", "numpy"):
            return _import_module(f"mltorch.{name}")
        if name in _HOMES:
            return getattr(_import_module(f"mltorch.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'mltorch' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "numpy", "__version__"]

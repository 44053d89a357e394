"""Maximum-likelihood low-rank models for measurements with known, unequal or missing errors."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "DegeneracyWarning",
    "MCRFit",
    "MLPCAFit",
    "ParafacFit",
    "Projection",
    "RankSelection",
    "TuckerFit",
    "UnderdeterminedWarning",
    "from_tensorly",
    "mcr",
    "mlpca",
    "noise",
    "parafac",
    "select_rank",
    "tucker",
]

# Names load on first use, so that the command line can answer --help without importing torch.
_HOMES = {
    "ConvergenceWarning": "_warnings",
    "DegeneracyWarning": "_warnings",
    "MCRFit": "_models.multiway.results",
    "MLPCAFit": "_models.mlpca.result",
    "ParafacFit": "_models.multiway.results",
    "Projection": "_models.projection",
    "RankSelection": "_models.mlpca.rank",
    "TuckerFit": "_models.multiway.results",
    "UnderdeterminedWarning": "_warnings",
    "from_tensorly": "_models.multiway.interchange",
    "mcr": "_models.multiway.mcr",
    "mlpca": "_models.mlpca.fit",
    "parafac": "_models.multiway.parafac",
    "select_rank": "_models.mlpca.rank",
    "tucker": "_models.multiway.tucker",
}

if _TYPE_CHECKING:
    from mltorch import noise
    from mltorch import numpy as numpy
    from mltorch._models.mlpca.fit import mlpca
    from mltorch._models.mlpca.rank import RankSelection, select_rank
    from mltorch._models.mlpca.result import MLPCAFit
    from mltorch._models.multiway.interchange import from_tensorly
    from mltorch._models.multiway.mcr import mcr
    from mltorch._models.multiway.parafac import parafac
    from mltorch._models.multiway.results import MCRFit, ParafacFit, TuckerFit
    from mltorch._models.multiway.tucker import tucker
    from mltorch._models.projection import Projection
    from mltorch._warnings import ConvergenceWarning, DegeneracyWarning, UnderdeterminedWarning
else:

    def __getattr__(name: str) -> object:
        if name in ("noise", "numpy"):
            return _import_module(f"mltorch.{name}")
        if name in _HOMES:
            return getattr(_import_module(f"mltorch.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'mltorch' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "numpy", "__version__"]

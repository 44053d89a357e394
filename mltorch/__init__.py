"""Maximum-likelihood low-rank models for measurements with known, unequal or missing errors."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "MLPCAFit",
    "Projection",
    "RankSelection",
    "UnderdeterminedWarning",
    "mlpca",
    "noise",
    "select_rank",
]

# Names load on first use, so that the command line can answer --help without importing torch.
_HOMES = {
    "ConvergenceWarning": "_warnings",
    "MLPCAFit": "_models.mlpca.result",
    "Projection": "_models.mlpca.projection",
    "RankSelection": "_models.mlpca.rank",
    "UnderdeterminedWarning": "_warnings",
    "mlpca": "_models.mlpca.fit",
    "select_rank": "_models.mlpca.rank",
}

if _TYPE_CHECKING:
    from mltorch import noise
    from mltorch import numpy as numpy
    from mltorch._models.mlpca.fit import mlpca
    from mltorch._models.mlpca.projection import Projection
    from mltorch._models.mlpca.rank import RankSelection, select_rank
    from mltorch._models.mlpca.result import MLPCAFit
    from mltorch._warnings import ConvergenceWarning, UnderdeterminedWarning
else:

    def __getattr__(name: str) -> object:
        if name in ("noise", "numpy"):
            return _import_module(f"mltorch.{name}")
        if name in _HOMES:
            return getattr(_import_module(f"mltorch.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'mltorch' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "numpy", "__version__"]

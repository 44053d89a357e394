"""The library as scikit-learn estimators.

Methods take the errors of X as ``sd=`` or ``noise=``, and ask for them by default when metadata
routing is on. A fitted estimator has the NumPy result that it wraps as ``model_``.
"""

from mltorch.sklearn._decompositions import MCR, MLPCA, PARAFAC, MLPCAImputer
from mltorch.sklearn._regressors import CLS, MLLRR, MLPCR, PCR, PLS, Line
from mltorch.sklearn._transfer import MLTransfer

__all__ = [
    "CLS",
    "MCR",
    "MLLRR",
    "MLPCA",
    "MLPCR",
    "PARAFAC",
    "PCR",
    "PLS",
    "Line",
    "MLPCAImputer",
    "MLTransfer",
]

"""The library as scikit-learn estimators.

Methods take the errors of X as ``sd=`` or ``noise=``, and ask for them by default when metadata
routing is on. A fitted estimator has the NumPy result that it wraps as ``model_``.
"""

from mltorch.sklearn._decompositions import (
    MCR,
    MLPCA,
    PARAFAC,
    DriftCorrector,
    MLPCAImputer,
    TargetFactorAnalysis,
)
from mltorch.sklearn._pretreatments import (
    MSC,
    Baseline,
    FourierFilter,
    SavitzkyGolay,
    UnitArea,
    WithPretreatment,
)
from mltorch.sklearn._regressors import CLS, LWR, MLLRR, MLPCR, PCR, PLS, Line
from mltorch.sklearn._transfer import PDS, MLTransfer

__all__ = [
    "CLS",
    "LWR",
    "MCR",
    "MLLRR",
    "MLPCA",
    "MLPCR",
    "MSC",
    "PARAFAC",
    "PCR",
    "PDS",
    "PLS",
    "Baseline",
    "DriftCorrector",
    "FourierFilter",
    "Line",
    "MLPCAImputer",
    "MLTransfer",
    "SavitzkyGolay",
    "TargetFactorAnalysis",
    "UnitArea",
    "WithPretreatment",
]

"""Fits of measured data with their best known optima, for the benchmarks and the tests.

Each optimum is the lowest chi² that many starts of mltorch have reached, unless a comment names
another source. None is proved to be the least. The kinetic set comes with TensorLy, and the others
are read from the folder that MLTORCH_DATA names.
"""

import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from tensorly import datasets

from bench.measure import Array, load
from mltorch import numpy as ml


class Optimum(NamedTuple):
    data: str
    model: str
    rank: int
    chi2: float
    nonnegative: bool = False  # for PARAFAC; curve resolution is so by default

    @property
    def name(self) -> str:
        return f"{self.data} {self.model} {self.rank}" + " nonnegative" * self.nonnegative

    @property
    def is_available(self) -> bool:
        return self.data == "kinetic" or bool(os.environ.get("MLTORCH_DATA"))

    def prepare(self, **settings: Any) -> Callable[[], Any]:
        """The fit, with its data loaded."""
        X, sd = table(self.data)
        if self.nonnegative:
            settings["constraints"] = "nonnegative"
        return partial(getattr(ml, self.model), X, self.rank, sd=sd, **settings)


OPTIMA = (
    Optimum("metal_ions", "mlpca", 3, 11982.143),
    Optimum("metal_ions", "mlpca", 6, 9711.736),
    Optimum("sdss_rm017", "mlpca", 3, 359407.02),
    Optimum("sdss_rm017", "mlpca", 8, 283656.65),
    Optimum("sdss_rm017", "mcr", 4, 324002.22),
    # The rms of 1.084673 in Table 4 of Hong and Fitzgibbon (2015).
    Optimum("lrmf_dino_trimmed", "mlpca", 4, 6237.8822),
    Optimum("epa_baton_rouge", "mlpca", 4, 80731.847),
    Optimum("epa_baton_rouge", "mlpca", 8, 48564.930),
    Optimum("epa_baton_rouge", "mcr", 3, 97111.260),
    Optimum("epa_baton_rouge", "mcr", 4, 83682.252),
    Optimum("epa_baton_rouge", "mcr", 5, 73069.419),
    Optimum("epa_baton_rouge", "mcr", 6, 63818.662),
    Optimum("epa_baton_rouge", "mcr", 7, 57128.480),
    Optimum("epa_baton_rouge", "mcr", 8, 50839.111),
    # The authors of the EPA's ESAT report 45079.4, from 200 starts.
    Optimum("epa_baton_rouge", "mcr", 9, 45038.55),
    Optimum("amino", "parafac", 3, 1445109.8),
    Optimum("amino", "parafac", 3, 1455814.0, nonnegative=True),
    Optimum("kinetic", "parafac", 4, 2.4843188e8),
    Optimum("kinetic", "parafac", 4, 2.5256115e8, nonnegative=True),
    Optimum("dorrit", "parafac", 4, 69784674, nonnegative=True),
    Optimum("dorrit", "parafac", 6, 51234428, nonnegative=True),
)


@cache
def table(name: str) -> tuple[Array, Array | None]:
    """X and its sd, if it has any."""
    if name == "kinetic":
        kinetic = datasets.load_kinetic()
        return np.where(kinetic.missing_values_position, np.nan, kinetic.tensor), None
    data = load(name)
    if name == "sdss_rm017":
        return _quasar(data)
    if name == "dorrit":
        return _landscapes(data)
    return data["X"], data.get("sd", data.get("uncertainty"))


def _quasar(data: dict[str, Array]) -> tuple[Array, Array]:
    """The 4621 wavelengths with ten or more observations."""
    kept = (data["ivar"] > 0).sum(0) >= 10
    X, ivar = (np.ascontiguousarray(data[name][:, kept], float) for name in ("flux", "ivar"))
    with np.errstate(divide="ignore"):
        return X, ivar**-0.5


def _landscapes(data: dict[str, Array]) -> tuple[Array, Array]:
    """The subset marked for use, with a large sd on the Rayleigh ridge and below it."""
    kept = [data[f"include_{mode}"] for mode in ("samples", "emission", "excitation")]
    shift = data["emission_nm"][kept[1], None] - data["excitation_nm"][kept[2]]
    return data["X"][np.ix_(*kept)], 1 + 30 * np.exp(-((shift / 10) ** 2) / 2) + 30 * (shift < 0)

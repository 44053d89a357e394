"""Reading a laboratory's files: ``mltorch.mlpca(mltorch.io.read("spectra.csv"), 3)``."""

from mltorch._io.read import read
from mltorch._io.table import Table

__all__ = ["Table", "read"]

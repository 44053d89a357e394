"""Maximum-likelihood principal component analysis."""

from __future__ import annotations

from typing import Any

from mltorch._data.boundary import by_label
from mltorch._data.roles import matrices
from mltorch._inference.gradients.matrix import MatrixForm
from mltorch._inference.gradients.optimum import differentiable
from mltorch._models.mlpca.method import MLPCA, Offset
from mltorch._models.pipeline import Data, Placement, run
from mltorch._utils.autocast import without_autocast
from mltorch.noise import Noise


@by_label(X=matrices)
@without_autocast
@differentiable(MatrixForm)
def mlpca(
    X: Any,
    rank: int,
    *,
    sd: Any = None,
    noise: Noise | None = None,
    loss: Any = "gaussian",
    limits: tuple[Any, Any] | None = None,
    offset: Offset = None,
    init: Any = "auto",
    n_starts: int | str = "auto",
    seed: int | None = 0,
    tol: float = 1e-10,
    max_iter: int = 1000,
    progress: bool | None = None,
    memory_limit: str | int | None = None,
    device: Any = None,
    group: Any = None,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
) -> Any:
    """Find the matrix M of a given rank that minimises ``chi2 = Σ ((X - M) / sd)²``.

    Parameters
    ----------
    X : (m, n), or (..., m, n) for a batch
        Samples are rows. NaN or a masked entry marks a missing cell. It is not modified. Each
        matrix of a batch is fitted on its own, with a correlated `noise` applying to each.
    rank : int
        The number of components, not counting offsets.
    sd : broadcastable to (m, n), optional
        The standard deviation of each cell's error; infinite for a missing cell. The default is 1.
    noise : one of mltorch.noise, optional
        An error structure, in place of `sd`. With a covariance Ω, ``chi2 = rᵀ Ω⁻¹ r`` over the
        residuals r of the observed cells. `noise.Estimated` finds the sd along with the fit.
    loss : "gaussian", "huber", "student", "poisson", or one of mltorch.losses
        What to minimise in place of chi², under independent errors.
    limits : (lower, upper), optional
        Each broadcasts to X, or is None. A cell at or past a limit is known only to lie past it.
    offset : None, "columns", "rows" or "both"
        Also fit one constant a column (the counterpart of centring), one a row, or both.
    init : "auto", "svd", "random", MLPCAFit or (n, k) loadings
        The first start. "auto" is "svd". A fit or loadings of another rank are cut, or padded at
        random.
    n_starts : "auto" or int
        "auto" searches for the lowest minimum until enough starts agree. It makes only one start
        if `init` is given, or if that start fits as well as the errors allow. A number is how many
        starts to take the best of; those after the first are random.
    seed : int or None
        Seeds the random starts. None draws from torch's global generator.
    tol : float
        Converged means that a Newton step would lower chi² by less than this fraction.
    max_iter : int
        The most iterations a start may take. Reaching it warns and leaves `converged` false.
    progress : bool, optional
        Whether to show a progress bar. By default a long fit shows one on a terminal.
    memory_limit : size such as "2GB", or bytes, optional
        Work on so many rows at a time that they and their temporaries stay within it. `X` and `sd`
        may then be mapped files, or host tensors that are too large for `device`.
    device : optional
        Where to compute, if not where `X` is. The results come back to the device of `X`.
    group : torch.distributed process group, optional
        All its processes make this call, each with its own rows. The scores are those of these
        rows, and everything else is the same on all.
    checkpoint : path, optional
        Where to keep the progress of the search. If the file exists, the fit goes on from it.
    checkpoint_every : float
        Seconds from one checkpoint to the next.

    Returns
    -------
    MLPCAFit, or MLPCABatch for a batch
        On the device and in the floating dtype of `X`. Gradients flow back to X and the errors.

    Warns
    -----
    ConvergenceWarning, UnderdeterminedWarning

    References
    ----------
    Wentzell, Andrews, Hamilton, Faber and Kowalski (1997). Maximum likelihood principal component
        analysis. Journal of Chemometrics 11.
    Andrews (1997). Maximum likelihood multivariate methods in analytical chemistry. PhD thesis,
        Dalhousie University, chapter 4.

    Examples
    --------
    A wild cell does no harm if its sd says so, and a missing cell is filled in.

    >>> import torch, mltorch
    >>> X = torch.tensor([[1.0, 2, 3], [2, 4, 60], [3, torch.nan, 9]])
    >>> sd = torch.tensor([[1.0, 1, 1], [1, 1, 1000], [1, 1, 1]])
    >>> mltorch.mlpca(X, 1, sd=sd).reconstruct().round(decimals=2)
    tensor([[1., 2., 3.],
            [2., 4., 6.],
            [3., 6., 9.]])
    """
    return run(
        lambda samples: MLPCA(samples, rank, offset),
        Data(X, sd, noise, loss, limits),
        (n_starts, seed, tol, max_iter, progress),
        Placement(memory_limit, device, group, checkpoint, checkpoint_every),
        {"model": "mlpca", "rank": rank, "offset": offset},
        init,
    )

"""Every tuned threshold of the engine, with its reason, and a record of the routes they choose.

"Measured" means chosen by timing `bench` on the CPU.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, NamedTuple


class Patience(NamedTuple):
    """ALS hands over once its predicted reduction falls too slowly, unless chi² falls briskly."""

    window: int  # iterations
    slowest_fall: float  # of the predicted reduction, over a window
    brisk: float  # a relative decrease of chi² over a window


class Search(NamedTuple):
    """Of ``n_starts="auto"``. Chosen on measured data, their subsets, and sparse simulations."""

    # No search is made from so many standard deviations of χ² below its mean to so many above it.
    # Each spare component lowers chi² by about one and a half.
    noise_level: tuple[float, float] = (6.0, 4.0)
    # Under a robust loss that takes so many cells: in fewer, a start that an outlier has caught
    # passes for noise.
    least_robust_cells: int = 2**10
    # Nor if the residuals' largest singular value is within so many Tracy-Widom scales of white
    # noise's, on data so large that it then holds no more than this share of chi².
    edge_margin: float = 3.0
    largest_noise_share: float = 0.05
    brief: int = 100  # nor if a max_iter below this cut the first start short
    exact: float = 1e-12  # nor if the residuals' sum of squares is this share of the data's
    roundings: float = 1e3  # nor if chi² is within so many of its rounding errors

    first_round: tuple[int, int] = (6, 2)  # fresh starts and swaps
    population: int = 16  # of each later round
    fresh: int = 4  # of those
    # The iterations at which the field is cut, and how many go on. Before 12, a start's place says
    # next to nothing.
    legs: tuple[tuple[int, int], ...] = (20, 8), (30, 4), (45, 2), (70, 0)
    forecast: tuple[int, float] = (4, 2.0)  # the fall over so many iterations, so many times again
    at_rest: float = 1e-8  # predicted reduction over chi², at which a start is within `agreement`
    alike: float = 1e-4  # the relative difference in chi² within which rough ends count as one
    stalled: float = 10  # times the best chi², above which no start counts as being at rest
    near: float = 5e-4  # and within which one counts as having reached the best
    crawlers_polished: int = 2  # of a round in which no start has come to rest
    leaders: int = 12  # distinct ends that are kept, to take components from
    parents: int = 5  # of those, the ones whose components are swapped
    polished: int = 3  # and the ones that are polished in the end
    polishing_steps: int = 50  # only the winner gets more

    sparse: float = 0.3  # the share of observed cells, below which starts begin on `filled` data
    # The arguments of `filled`, in turn. A swap takes only the last.
    fillings: tuple[tuple[float, float], ...] = (0.5, 0.3), (0.05, 1)
    filled_steps: int = 10  # on each

    least_hits: int = 5  # how often the best must have been reached; once less on large data
    hits_per_minimum: float = 0.5  # and how much more often for each other minimum
    most_hits: int = 8
    patience: float = 4000  # or else the sweeps without a gain, on data of up to `small_cells`
    small_cells: int = 2**14
    most_gains: float = 3  # all the work, in units of the patience
    sweeps_per_step: float = 10  # what an iteration of polishing counts for

    sampled_cells: int = 2**18  # data of twice the size race on a sample of rows
    sampled_per_parameter: int = 50  # the least observations in it
    screening_steps: int = 10  # on all rows, for each of the sample's best minima


@dataclass(frozen=True)
class Settings:
    # Convergence.
    # A flat valley shows in the gradient only faintly, so a reduction that is predicted without the
    # whole Hessian must be this far below what counts as nothing.
    gradient_margin: float = 1e-6
    # Near a minimum Newton's predictions collapse; along a narrow, curved valley they stay small.
    newton_margin: float = 1e-3
    rounding_slack: float = 100  # the rounding error of chi² is only an estimate
    polished_tol: float = 1e-13  # from this tol on, a last step is taken that chi² cannot resolve
    agreement: float = 1e-6  # the relative difference in chi² within which two starts agree
    nearly_exact: float = 1e8  # chi² over its rounding error, below which the rank may be lower

    # Alternating least squares. All measured.
    anderson_depth: int = 6
    settled: float = 0.02  # predicted reduction over chi², below which a free matrix is accelerated
    reweighted: float = 1e-4  # and below which the weights of a loss have nearly settled
    # Variable projection finishes a free matrix in a few steps, so ALS must be quick to go on.
    matrix_patience: Patience = Patience(2, 0.02, math.inf)  # noqa: RUF009
    complete_patience: Patience = Patience(4, 0.3, math.inf)  # the same with no gaps  # noqa: RUF009
    general_patience: Patience = Patience(12, 0.02, 0.02)  # noqa: RUF009
    # A compiled sweep of so many cells times (rank + 2)² costs a tenth of a second-order step's
    # fixed cost, and ALS then has more patience.
    cheap_sweep: int = 2**21
    cheap_patience: Patience = Patience(24, 0.6, 0.02)  # noqa: RUF009
    quick_fall: float = 0.1  # of the predicted reduction in one iteration
    mild_weights: float = 1e-3  # least weight over largest, above which leverage does not matter
    largest_kept_gram: int = 2**18  # numbers; larger column equations are dropped after use
    largest_kept_inverses: int = 2**19  # numbers, of free rows' inverse factors
    largest_direct_core: int = 400  # entries of a Tucker core that are solved for together

    # Levenberg-Marquardt. Damping is relative to the Gauss-Newton matrix's diagonal blocks.
    least_damping: float = 1e-8  # about the square root of the rounding unit
    first_damping: float = 1e-4  # as in Hong and Fitzgibbon (2015)
    most_damping: float = 1e8
    near: float = 1e-3  # relative decrease, below which Newton steps beat Gauss-Newton's; measured
    longer_from: float = 1.5  # actual over predicted reduction when the best step is doubled
    # These two were chosen on some forty fits of measured data, at ranks too high and too low.
    backtracking: tuple[float, ...] = (0.4, 0.15)  # the parts of a failed Newton step to try
    floor_decay: float = 0.3  # in a step, of the least damping after an indefinite Hessian
    largest_hessian: int = 2048  # parameters; the matrix then takes 32 MB
    cheap_hessian: float = 4  # its cost in products, below which conjugate gradients cannot win
    most_products: int = 300  # for one step; the next step makes up the rest
    most_exact_products: int = 5000  # for a gradient, which has no next step
    most_bounds: int = 150  # that one step heeds; their quadratic programme is cubic in this

    # L-BFGS, for refits. Both measured on leave-one-out folds.
    quasi_newton_memory: int = 12
    most_quasi_newton_steps: int = 150

    # Correlated errors. All measured.
    largest_direct_factor: int = 600  # unknowns of a factor whose coupled equations may be formed
    direct_work: int = 200_000  # unknowns times cells up to which they are formed
    bounded_direct_work: int = 30_000_000  # the same under bounds, which iteration handles badly
    inner_tolerance: float = 1e-4  # of conjugate gradients within ALS; later steps make up the rest
    most_inner_steps: int = 30
    most_written_out: int = 2**22  # numbers, in all rows' precision matrices
    most_direct_gaps: int = 3000  # that a Kronecker covariance marginalises by one factorisation
    common_gaps: int = 32  # fibres with the same gaps, from which on they share one factor
    most_sparse_steps: int = 1000  # of conjugate gradients, before a sparse factor is made

    # Several starts and batches.
    search: Search = Search()  # noqa: RUF009
    batch_numbers: int = 2**22  # in a batch's largest array on the CPU; measured
    device_batch_numbers: int = 2**27  # a guess, since nothing has run on a GPU
    # Under correlated errors a member is quicker alone past so many cells or gaps, and past fewer
    # cells if it can be whitened; measured on batches of eight.
    most_batched_cells: int = 2**12
    most_batched_gaps: int = 400
    most_batched_whitened: int = 2**10
    # A start is dropped if so many of its iterations gained under a hundredth of its deficit.
    start_patience: int = 50
    quiet_seconds: float = 2.0  # before a progress bar shows unasked

    # Equal weights. What the general kernels get done in the time of one gap, and of one row with
    # gaps; measured. Under so many cells, the compiled general kernels are the quicker.
    cells_per_gap: int = 50
    cells_per_row: int = 1000
    least_homoscedastic: int = 2**19

    # Threads. Below so many cells, and so many members times the Hessian's order cubed, a second
    # thread gains under a tenth alone and loses half beside a busy process; measured.
    threaded_cells: int = 2**18
    threaded_cholesky: int = 500**3

    sample_allowance: int = 2**19  # cells in a start's sample, so that memory_limit seldom matters


_settings: ContextVar[Settings] = ContextVar("settings", default=Settings())  # noqa: B039
_routes: ContextVar[list[str] | None] = ContextVar("routes", default=None)

settings = _settings.get


@contextmanager
def override(**changes: Any) -> Iterator[list[str]]:
    """Use other settings, and collect the names of the routes that are taken meanwhile."""
    routes: list[str] = []
    outer = _routes.get()
    tokens = _settings.set(replace(settings(), **changes)), _routes.set(routes)
    try:
        yield routes
    finally:
        _settings.reset(tokens[0])
        _routes.reset(tokens[1])
        if outer is not None:
            outer += routes


def note_route(name: str) -> None:
    if (routes := _routes.get()) is not None:
        routes.append(name)

"""What a search has found for one set of data, and whether that is evidence enough to stop."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mltorch._solvers.solution import Solution
from mltorch._solvers.stopping import Status, agrees
from mltorch._utils.settings import settings
from mltorch_kernels.host import Array, Numbers


@dataclass(eq=False)
class End:
    """Where one start has got to."""

    chi2: float
    is_at_rest: bool
    solution: Solution | None  # of one member; only a leader's is kept
    is_polished: bool = False
    is_proved: bool = False  # to be a minimum

    @staticmethod
    def polished(solution: Solution) -> End:
        is_proved = solution.status[0] is Status.CONVERGED
        return End(float(solution.point.chi2[0]), is_proved, solution, True, is_proved)


def is_alike(chi2: Numbers, other: Numbers) -> Numbers:
    """Whether two rough ends may be the same minimum."""
    return abs(chi2 - other) <= settings().search.alike * other


class Minima:
    def __init__(self, first: Solution, n_observed: int) -> None:
        self.ends, self._resolution = [End.polished(first)], float(first.point.resolution[0])
        self.leaders = list(self.ends)  # the lowest distinct ends, in rising order
        self.witness: End | None = None  # the lowest rough end that is like the best
        self._work, self._work_at_gain, limits = 0.0, 0.0, settings().search  # in sweeps
        # Large data get less patience, though not in proportion: they have fewer minima.
        size = max(1, n_observed / limits.small_cells)
        self._patience = limits.patience / math.sqrt(size)
        self._least_hits = limits.least_hits - (size > 1)

    @property
    def best(self) -> End:
        return self.leaders[0]

    @property
    def others(self) -> list[End]:
        """The leaders that seem to be other minima. ALS can rest a little short of the best."""
        near = self.best.chi2 * (1 + settings().search.near)
        return [each for each in self.leaders if each.is_at_rest and each.chi2 > near]

    def agree(self, chi2: float, other: float) -> bool:
        return bool(agrees(chi2, other, self._resolution))

    def n_reached(self, end: End) -> int:
        return sum(self.agree(each.chi2, end.chi2) for each in self.ends)

    def is_known(self, chi2: float) -> bool:
        """Whether polishing an end at `chi2` could tell nothing new."""
        if self.best.is_proved and self.agree(chi2, self.best.chi2):
            return True
        others = (each for each in self.leaders[1:] if each.is_at_rest)
        return any(is_alike(chi2, each.chi2) for each in others)

    def worth_polishing(
        self, chi2: Array, forecast: Array, is_at_rest: Array, is_fresh: Array
    ) -> Array:
        """Indices of a round's runners, which come in the order of their forecasts."""
        limits, best = settings().search, self.best
        is_near = chi2 <= best.chi2 * (1 + limits.near)
        may_win = (forecast <= best.chi2) & ~(is_at_rest & (chi2 >= best.chi2))
        is_same = agrees(chi2, best.chi2, self._resolution) & best.is_proved
        chosen = (may_win & ~is_same).nonzero()[0][:1]
        if not (is_at_rest | is_near).any():  # ALS crawls, so only the later stages can tell
            return np.union1d(chosen, is_fresh.nonzero()[0][: limits.crawlers_polished])
        if len(chosen) or is_same.any() or self.n_reached(best) > 1:
            return chosen
        return is_near.nonzero()[0][:1]  # to confirm the best

    def may_lead(self, chi2: float) -> bool:
        return len(self.leaders) < settings().search.leaders or chi2 < self.leaders[-1].chi2

    def add(self, ends: list[End], work: float) -> None:
        before = self.best.chi2
        self.ends += ends
        self._work += work
        self._rank([*self.leaders, *ends])
        if not is_alike(self.best.chi2, before):
            self._work_at_gain = self._work

    def unfinished(self) -> list[End]:
        """The rough ends that a fit reports on: the best, other minima, and a second opinion."""
        leading = self.leaders[: settings().search.polished]
        ends = [each for each in leading if each in (self.best, *self.others)]
        if self.witness and (self.n_reached(self.best) < 2 or not self.best.is_polished):
            ends.append(self.witness)
        return [each for each in ends if not each.is_polished]

    def replace(self, rough: End, polished: End) -> None:
        self.ends[self.ends.index(rough)] = polished
        self.witness = None if self.witness is rough else self.witness
        self._rank([*(each for each in self.leaders if each is not rough), polished])

    def _rank(self, ends: list[End]) -> None:
        """Of ends that agree, the earliest proved one stands for all: rounding must not choose."""
        leaders: list[End] = []
        for end in (each for each in ends if each.solution):
            rival = next((each for each in leaders if is_alike(end.chi2, each.chi2)), None)
            if rival is None and math.isfinite(end.chi2):
                leaders.append(end)
            elif rival is not None and self._is_better(end, rival):
                leaders[leaders.index(rival)] = end
        self.leaders = sorted(leaders, key=lambda end: end.chi2)[: settings().search.leaders]
        ends = [*ends, self.witness] if self.witness else ends
        rough = (a for a in ends if a.solution and not a.is_polished and a not in self.leaders)
        like_best = (each for each in rough if is_alike(each.chi2, self.best.chi2))
        self.witness = min(like_best, key=lambda end: end.chi2, default=None)
        for end in ends:
            if end not in self.leaders and end is not self.witness:
                end.solution = None

    def _is_better(self, end: End, rival: End) -> bool:
        if self.agree(end.chi2, rival.chi2):
            return end.is_proved and not rival.is_proved
        return end.chi2 < rival.chi2

    def is_enough(self) -> bool:
        """The more minima turn up, the more often the best must have been reached.

        A lower minimum that is half as easy to reach escapes k hits with a chance of (2/3)^k.
        """
        limits = settings().search
        if self._work - self._work_at_gain >= self._patience:
            return True
        if self._work >= limits.most_gains * self._patience:
            return True
        n_hits = sum(each.chi2 <= self.best.chi2 * (1 + limits.near) for each in self.ends)
        needed = min(
            self._least_hits + limits.hits_per_minimum * len(self.others), limits.most_hits
        )
        return n_hits >= needed and (self.n_reached(self.best) > 1 or not self.best.is_proved)

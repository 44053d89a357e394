"""A search for the lowest minimum: rounds of starts that race each other as one batch.

A round is successive halving (Jamieson and Talwalkar 2016) by ALS, and its winner is polished by
the stages of a single fit. Member k of a round is a start for set ``k % sets``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mltorch._objective.problem import Problem
from mltorch._solvers.als import ALS
from mltorch._solvers.doubt import leaves_only_noise
from mltorch._solvers.driver import Stage, minimise
from mltorch._solvers.filled import filled, is_sparse
from mltorch._solvers.minima import End, Minima, is_alike
from mltorch._solvers.multistart import default_stages, members_per_batch
from mltorch._solvers.options import Options
from mltorch._solvers.solution import Solution
from mltorch._solvers.stopping import Status
from mltorch._solvers.swaps import fresh_starts, swapped_starts
from mltorch._utils.settings import note_route, settings
from mltorch_kernels.host import Array

Prepare = Callable[[Problem, Tensor], Solution]  # from random parameters to a feasible start


def nearest_start(problem: Problem, parameters: Tensor) -> Solution:
    return Solution.at(problem, problem.at(parameters))


def race(
    first: Solution, prepare: Prepare, options: Options, show: Callable[[float], None]
) -> list[Minima]:
    """For each member of `first`, which holds where the first start ended on each set of data."""
    limits, found = settings().search, []
    at_once = max(1, members_per_batch(first.problem, False) // limits.population)
    for sets in _groups(np.arange(len(first)), at_once):
        found += _Race(first.take(sets), prepare, options).run(show)
    return found


class _Race:
    def __init__(self, first: Solution, prepare: Prepare, options: Options) -> None:
        self._problem, self._prepare, self._options = first.problem, prepare, options
        self._limits, self._generator = settings().search, options.generator()
        n_observed = first.problem.n_observed
        self._found = [Minima(first.member(k), n_observed) for k in range(len(first))]
        self._open = (~leaves_only_noise(first)).nonzero()[0]
        self._easier = [
            filled(first.problem, *each)
            for each in self._limits.fillings
            if is_sparse(first.problem)
        ]

    def run(self, show: Callable[[float], None]) -> list[Minima]:
        limits, sets = self._limits, self._open
        counts = limits.first_round
        while len(sets):
            note_route("race")
            self._round(sets, *counts)
            show(self._found[0].best.chi2)
            sets = sets[[not self._found[k].is_enough() for k in sets]]
            counts = limits.fresh, limits.population - limits.fresh
        self._polish_leaders()
        return self._found

    def _round(self, sets: Array, n_fresh: int, n_swapped: int) -> None:
        found, n_sets = [self._found[k] for k in sets], len(sets)
        runners, parents = self._starts(sets, n_fresh, n_swapped)
        runners, forecast, is_back = self._halved(runners, parents, found)
        work = np.array([len(each) for each in runners.history], float)
        chi2 = runners.point.chi2
        # Among very precise cells, ALS can stall far above any minimum.
        ceilings = self._limits.stalled * np.resize([each.best.chi2 for each in found], len(chi2))
        is_at_rest = (chi2 - forecast <= self._limits.alike * chi2) & (chi2 <= ceilings)

        is_chosen = np.zeros(len(runners), bool)
        for k, minima in enumerate(found):
            own = k + n_sets * forecast[k::n_sets].argsort(kind="stable")
            own = own[~is_back[own] & np.isfinite(chi2[own])]
            standing = chi2[own], forecast[own], is_at_rest[own], np.isnan(parents[own])
            is_chosen[own[minima.worth_polishing(*standing)]] = True
        runners = self._polished(runners, is_chosen)
        work += self._limits.sweeps_per_step * ([len(each) for each in runners.history] - work)

        for k, minima in enumerate(found):
            ends = []
            for j in range(k, len(runners), n_sets):
                reached = float(runners.point.chi2[j])
                if is_back[j] or (is_chosen[j] and minima.agree(reached, parents[j])):
                    continue  # a swap that has been undone is no new start
                if is_chosen[j]:
                    ends.append(End.polished(runners.member(j)))
                elif math.isfinite(reached):
                    kept = runners.member(j) if minima.may_lead(reached) else None
                    ends.append(End(reached, bool(is_at_rest[j]), kept))
            minima.add(ends, float(work[k::n_sets].sum()))

    def _starts(self, sets: Array, n_fresh: int, n_swapped: int) -> tuple[Solution, Array]:
        """With the chi² of each one's parent, or NaN."""
        leaders, generator = [self._found[k].leaders for k in sets], self._generator
        problem, of_fresh, of_swapped = (
            self._problem.take(np.tile(sets, count))
            for count in (n_fresh + n_swapped, n_fresh, n_swapped)
        )
        leading = torch.cat(
            [own[0].solution.point.parameters for own in leaders if own[0].solution]
        )
        fresh = fresh_starts(of_fresh.model, leading, n_fresh, generator)
        swapped, parents = swapped_starts(of_swapped, leaders, n_swapped, generator)
        fresh = self._eased(fresh, sets, self._easier)
        swapped = self._eased(swapped, sets, self._easier[-1:])
        parts = [
            lightened(begin(own.take(some), parameters[some[0] : some[-1] + 1]))
            for begin, own, parameters in (
                (self._prepare, of_fresh, fresh),
                (nearest_start, of_swapped, swapped),
            )
            for some in _groups(np.arange(len(parameters)), members_per_batch(problem, False))
        ]
        runners = Solution.joined(problem, parts, np.arange(len(fresh) + len(swapped)))
        return runners, np.r_[np.full(len(fresh), math.nan), parents]

    def _eased(self, parameters: Tensor, sets: Array, problems: Sequence[Problem]) -> Tensor:
        stages, steps = [ALS(settings().general_patience)], self._limits.filled_steps
        for problem in problems:
            parts = []
            for some in _groups(np.arange(len(parameters)), members_per_batch(problem, False)):
                own = problem.take(sets[some % len(sets)])
                start = nearest_start(own, parameters[some[0] : some[-1] + 1])
                parts.append(minimise(start, stages, self._options.tol, steps).point.parameters)
            parameters = torch.cat(parts)
        return parameters

    def _halved(
        self, runners: Solution, parents: Array, found: Sequence[Minima]
    ) -> tuple[Solution, Array, Array]:
        """Also where each may be heading, and whether it is back at its parent."""
        limits, n_sets = self._limits, len(found)
        stages = [ALS(settings().general_patience, enough=limits.at_rest)]
        is_going = np.ones(len(runners), bool)
        at_once = members_per_batch(runners.problem, False)
        for length, places in limits.legs:
            most = min(length, self._options.max_iter)
            runners = _advanced(runners, is_going, stages, self._options.tol, most, at_once)
            chi2, forecast = runners.point.chi2, np.array(list(map(forecast_of, runners.history)))
            is_at_rest = chi2 - forecast <= limits.alike * chi2
            is_back = is_at_rest & is_alike(chi2, parents)
            is_going &= runners.has(Status.OUT_OF_STEPS) & ~is_back
            for j in (is_going & is_at_rest).nonzero()[0]:
                is_going[j] = not found[j % n_sets].is_known(chi2[j])
            table = np.where(is_back, math.inf, forecast).reshape(-1, n_sets)
            is_going &= table.argsort(0, kind="stable").argsort(0).flatten() < places
        return runners, forecast, is_back

    def _polished(self, runners: Solution, is_chosen: Array) -> Solution:
        problem, options = runners.problem, self._options
        taken = max((len(runners.history[k]) for k in is_chosen.nonzero()[0]), default=0)
        most = min(taken + self._limits.polishing_steps, options.max_iter)
        stages, at_once = default_stages(problem), members_per_batch(problem)
        return _advanced(runners, is_chosen, stages, options.tol, most, at_once)

    def _polish_leaders(self) -> None:
        rough = [
            (k, end, end.solution)
            for k, minima in enumerate(self._found)
            for end in minima.unfinished()
            if end.solution
        ]
        if not rough:
            return
        sets, ends, parts = zip(*rough, strict=True)
        runners = Solution.joined(self._problem.take(np.array(sets)), parts, np.arange(len(sets)))
        runners = self._polished(runners, np.ones(len(sets), bool))
        for j, (k, end) in enumerate(zip(sets, ends, strict=True)):
            self._found[k].replace(end, End.polished(runners.member(j)))


def forecast_of(history: Sequence[float]) -> float:
    """A hopeful guess of where chi² will end, from its fall over the last iterations."""
    window, hope = settings().search.forecast
    window = min(window, len(history) // 4)
    return history[-1] - hope * (history[-1 - window] - history[-1])


def _advanced(
    runners: Solution, mask: Array, stages: Sequence[Stage], tol: float, max_iter: int, at_once: int
) -> Solution:
    """With the members in `mask` taken through the stages, so many at once."""
    if not mask.any():
        return runners
    groups, parts = _groups(mask.nonzero()[0], at_once), []
    for some in groups:
        start = replace(runners.take(some), status=[Status.HAND_OVER] * len(some))
        parts.append(lightened(minimise(start, stages, tol, max_iter)))
    if not mask.all():
        groups.append((~mask).nonzero()[0])
        parts.append(runners.take(groups[-1]))
    return Solution.joined(runners.problem, parts, np.concatenate(groups).argsort())


def lightened(runners: Solution) -> Solution:
    return replace(runners, point=runners.point.without_large_gram())


def _groups(items: Array, size: int) -> list[Array]:
    return [items[first : first + size] for first in range(0, len(items), size)]

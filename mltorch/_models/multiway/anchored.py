"""The search under known values that set a scale.

Held during the search, such a value lets a component that has nothing at its place meet it by
growing without limit. So the search leaves it out, and its result is rescaled.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mltorch._constraints.constraint import Constraint
from mltorch._data.validation import Observations
from mltorch._models.factorisation import Factorisation, lengths
from mltorch._models.multiway import anchors as scales
from mltorch._models.multiway.anchors import Anchor
from mltorch._models.multiway.search import Found, search
from mltorch._solvers.options import Options
from mltorch._solvers.stopping import Status
from mltorch._utils.warnings import ConvergenceWarning, UnderdeterminedWarning, warn
from mltorch_kernels.cells import Cells

_DETECTED = 3.0  # standard errors: the usual limit of detection
_ZERO = 1e-3  # standard errors: a zero there would change chi² by a millionth
# Heights of an anchor, as shares of its component's peak: where a fresh attempt starts it, below
# which another component may be meant, and where it is left if the data would have it at zero.
_ORDINARY, _LOW, _LOWEST = 0.5, 0.1, 1e-3
_HELD_STEPS = 30  # enough to rotate the factors, and too few to run far
_REMEDY = "Check its place and its sign, or give a value where the component is strong."


class _Support(NamedTuple):
    """What a fit has at an anchor. More is better."""

    z: float  # standard errors from zero, up to _DETECTED; negative for a sign that cannot be met
    height: float
    anchor: int


def anchored_search(
    observations: Observations,
    ranks: Sequence[int],
    constraints: Sequence[Constraint],
    init: str | Factorisation,
    options: Options,
) -> Found:
    """`search`, with the known values that only fix a scale met afterwards."""
    counts = observations.slice_counts()
    anchors = [] if observations.is_batch else scales.find_anchors(constraints, ranks, counts)
    if not anchors:
        return search(observations, ranks, constraints, init, options)
    released = scales.released(constraints, anchors)
    once = replace(options, n_starts=1, progress=False, checkpoint=None)

    def support(found: Found) -> list[_Support]:
        return _support(found, observations, constraints, anchors)

    def rescaled(found: Found) -> Found:
        return found._replace(model=scales.rescaled(found.model, constraints, anchors)[0])

    def reordered(found: Found, only_alike: bool) -> Found:
        return found._replace(model=scales.reordered(found.model, constraints, anchors, only_alike))

    def held(found: Found, height: float) -> Found:
        """A few steps under all the constraints, with the undetected anchors raised to `height`."""
        weak = [anchors[each.anchor] for each in support(found) if each.z < _DETECTED]
        start = rescaled(found._replace(model=scales.lifted(found.model, weak, height)))
        brief = replace(once, max_iter=min(_HELD_STEPS, options.max_iter))
        return search(observations, ranks, constraints, start.model, brief)

    best = search(observations, ranks, released, init, options)
    if (
        isinstance(init, Factorisation) and min(support(best)).z == _DETECTED
    ):  # a start sets the order
        return rescaled(best)
    best = reordered(best, only_alike=True)
    least, other = min(support(best)), reordered(best, only_alike=False)
    if least.z < _DETECTED or (least.height < _LOW and min(support(other)) > least):
        # Another order or rotation of the components may have more there, and fit as well.
        other = search(observations, ranks, released, held(other, _ORDINARY).model, once)
        if min(support(other)) > least and _is_rival(other, best, least, observations.n_observed):
            best, least = _as_only_start(other, options), min(support(other))

    anchor = anchors[least.anchor]
    where = "the core" if anchor.part == len(ranks) else f"mode {anchor.part}"
    named = f"the known value {anchor.value:g} at {anchor.place} of {where}"
    if least.z <= _ZERO:
        warn(
            f"The fit did not converge: it finds nothing, or the opposite sign, for {named}. So "
            f"chi² goes on falling as the rest of that component grows. {_REMEDY}",
            ConvergenceWarning,
        )
        best = _as_only_start(held(best, _LOWEST), options)
        return best._replace(solution=replace(best.solution, status=[Status.RUNNING]))
    if least.z < _DETECTED:
        warn(
            f"The fit finds too little to tell from noise for {named}, so the scale of that "
            f"component is uncertain by a large factor. {_REMEDY}",
            UnderdeterminedWarning,
        )
    return rescaled(best)


def _is_rival(other: Found, best: Found, least: _Support, n_observed: int) -> bool:
    """Whether `other` fits well enough to replace `best`, whose weakest anchor has this support."""
    if other.is_exact or least.z == -_DETECTED:  # against a wrong sign, the value has its price
        return True
    # In units of the variance: a significant rise, or else one standard deviation of chi².
    allowed = _DETECTED**2 if least.z == _DETECTED else math.sqrt(2 * n_observed)
    return _chi2(other) <= (1 + allowed / n_observed) * _chi2(best)


def _as_only_start(found: Found, options: Options) -> Found:
    """The other starts never met the known values."""
    ends = np.array([[found.solution.point.chi2[0], *[math.inf] * (options.count - 1)]])
    return found._replace(solution=replace(found.solution, ends=ends, proved=None))


def _chi2(found: Found) -> float:
    return float(found.to_chi2(found.model.factors[0].new_tensor(found.solution.point.chi2[0])))


def _support(
    found: Found,
    observations: Observations,
    constraints: Sequence[Constraint],
    anchors: Sequence[Anchor],
) -> list[_Support]:
    parts, is_met = (
        scales.parts_of(found.model),
        scales.rescaled(found.model, constraints, anchors)[1],
    )
    limit = _DETECTED * math.sqrt(_chi2(found) / observations.n_observed)
    supports = []
    for number, anchor in enumerate(anchors):
        height = abs(float(anchor.heights(parts)[anchor.component]))
        if height <= scales.ROUNDING:
            z = 0.0
        elif anchor.taker is None and height > _LOW:  # several values, and it has not run off
            z = _DETECTED
        else:
            size = _size(observations.cells, scales.alone(found.model, anchor), anchor, limit)
            z = _DETECTED * size / limit if size < limit else _DETECTED
        supports.append(_Support(z if is_met[number] else -z, height, number))
    return supports


def _size(cells: Cells, model: Factorisation, anchor: Anchor, enough: float) -> float:
    """The length of the model's values in units of sd. It reads no further than `enough`."""
    basis, size, row = model.design(0), 0.0, slice(anchor.place[0], anchor.place[0] + 1)
    for rows, w, _ in cells.blocks() if anchor.part else [(row, *cells.load(row))]:
        values = (model.factors[0][rows] @ basis.T).mul_(w.sqrt())
        size = math.hypot(size, float(lengths(values.view(-1, 1))) / cells.sd_unit)
        if size >= enough:
            break
    return math.hypot(*cells.team.table([size])[0])

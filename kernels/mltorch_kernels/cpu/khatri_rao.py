"""A basis that is the Khatri-Rao product of factors: its columns' equations summed by slice, and
the ALS step. One factor alone is the case of a matrix.
"""

from __future__ import annotations

import math

import numpy as np

from mltorch_kernels.cpu import systems
from mltorch_kernels.cpu.grids import B2, F1, F2, F3, I1, Array, at, helper
from mltorch_kernels.cpu.lanes import LANES, lanes
from mltorch_kernels.cpu.products import (
    copy,
    fill,
    pack_products,
    packed,
    padded,
    transpose,
    triangle,
    wide,
)
from mltorch_kernels.cpu.records import Record, zeros
from mltorch_kernels.cpu.systems import Systems

_BAND = 64


class Factors(Record):
    """Factor f is the parameters' rows from ``starts[f]`` on. The last one's index runs fastest."""

    count: int
    starts: I1
    strides: I1  # in columns, from one slice of a factor to the next
    n: int
    r: int
    split: int  # these two are `wide` of r
    width: int
    rows: F2  # (N, width): the factors, as wide rows
    others: F2  # the Khatri-Rao product of some of them, likewise
    offsets: I1  # the column of each of its rows, where the other factors' indices are zero
    spare: F2  # (2, width)
    systems: Systems

    @staticmethod
    def of(starts: Array, r: int) -> Factors:
        sizes, (split, width) = np.diff(starts).tolist(), wide(r)
        n, strides = math.prod(sizes), [math.prod(sizes[f + 1 :]) for f in range(len(sizes))]
        factors = Factors(count=len(sizes), starts=starts, n=n, r=r, split=split, width=width)
        factors.set(strides=np.array(strides), rows=zeros(sum(sizes), width), spare=zeros(2, width))
        factors.set(others=zeros(n // min(sizes), width), offsets=np.zeros(n // min(sizes), int))
        factors.set(systems=Systems.of(r, min(_BAND, padded(max(sizes)))))
        return factors


@helper
def widen(factors: Factors, parameters: F2, first: int, last: int) -> None:
    for j in range(first, last):
        row = factors.rows[j]
        pack_products(row, parameters[j], factors.r)
        for a in range(factors.r):
            row[factors.split + a] = parameters[j, a]


@helper
def multiply_others(factors: Factors, first: int, second: int) -> int:
    """Set `others` and `offsets` for all factors but these two, and return their length."""
    others, rows, offsets, height = factors.others.lanes, factors.rows.lanes, factors.offsets, 1
    fill(factors.others[0], 1.0, factors.width)
    offsets[0] = 0
    for f in range(factors.count):
        if f != first and f != second:
            start, size = factors.starts[f], factors.starts[f + 1] - factors.starts[f]
            for old in range(height - 1, -1, -1):
                for j in range(size - 1, -1, -1):
                    offsets[old * size + j] = offsets[old] + j * factors.strides[f]
                    for v in range(factors.width // LANES):
                        others[old * size + j, v] = others[old, v] * rows[start + j, v]
            height *= size
    return height


@helper
def contract(factors: Factors, sums: F2, height: int, out: F1) -> None:
    """The wide equations of the slice whose first column is the first of `sums`."""
    others, offsets = factors.others.lanes, factors.offsets
    for v in range(factors.width // LANES):
        entry = lanes(0.0)
        for k in range(height):
            entry += sums.lanes[offsets[k], v] * others[k, v]
        out.lanes[v] = entry


@helper
def basis(factors: Factors, parameters: F2, out: F2) -> None:
    height = 1
    for a in range(factors.r):
        out[0, a] = 1.0
    for f in range(factors.count):
        start, size = factors.starts[f], factors.starts[f + 1] - factors.starts[f]
        for old in range(height - 1, -1, -1):
            for j in range(size - 1, -1, -1):
                for a in range(factors.r):
                    out[old * size + j, a] = out[old, a] * parameters[start + j, a]
        height *= size


@helper
def als_step(
    factors: Factors, sums: F2, old: F2, movable: B2, kinds: B2, new: F2, diagonal: F2
) -> float:
    """`Problem.als_step`, from the columns' wide equations, whose right-hand sides it uses up.

    ``kinds[f]`` says whether factor f is non-negative, and whether its rows keep their sums.
    """
    own, r, split, predicted = factors.systems, factors.r, factors.split, 0.0
    widen(factors, old, factors.starts[1], factors.starts[factors.count])
    for f in range(factors.count):
        start, stop, height = (
            factors.starts[f],
            factors.starts[f + 1],
            multiply_others(factors, f, f),
        )
        for first in range(start, stop, _BAND):
            count = min(_BAND, stop - first)
            for i in range(count):
                row = factors.spare[0]
                contract(factors, at(sums, (first + i - start) * factors.strides[f]), height, row)
                for k in range(triangle(r)):
                    own.gram[k, i] = row[k]
                for a in range(r):
                    own.rhs[a, i], own.values[a, i] = row[split + a], old[first + i, a]
                    own.movable[a, i] = not movable.exists or movable[first + i, a]
                    diagonal[first + i, a] = row[packed(a, a)]
            systems.minimise(own, count, kinds[f, 0], kinds[f, 1])
            transpose(at(new, first), own.values, r, count)
            for i in range(count):
                for a in range(r):
                    predicted += (own.values[a, i] - old[first + i, a]) * own.rhs[a, i]
        if f + 1 < factors.count:
            _follow(factors, sums, f, height, old, new)
            widen(factors, new, start, stop)
    return predicted


@helper
def _follow(factors: Factors, sums: F2, f: int, height: int, old: F2, new: F2) -> None:
    """Update the columns' right-hand sides for the move of factor f."""
    r, split, start = factors.r, factors.split, factors.starts[f]
    move, change = factors.spare[0], factors.spare[1]
    for j in range(factors.starts[f + 1] - start):
        copy(move, new[start + j], r)
        for a in range(r):
            move[a] -= old[start + j, a]
        for k in range(height):
            row, other = sums[j * factors.strides[f] + factors.offsets[k]], factors.others[k]
            rhs, place = at(row, split), 0
            for a in range(r):
                own = change[a] = move[a] * other[split + a]
                entry = row[place + a] * own
                for b in range(a):
                    entry += row[place + b] * change[b]
                    rhs[b] -= row[place + b] * own
                rhs[a] -= entry
                place += a + 1


@helper
def pack_gram(gram: F3, n: int, r: int, sums: F2) -> None:
    for j in range(n):
        for a in range(r):
            for b in range(a + 1):
                sums[j, triangle(a) + b] = gram[j, a, b]

"""`acceleration.extrapolate` for one member."""

from __future__ import annotations

from mltorch_kernels.cpu import systems
from mltorch_kernels.cpu.grids import F1, F3, helper
from mltorch_kernels.cpu.products import add_scaled, dot, fill, triangle
from mltorch_kernels.cpu.systems import Systems


@helper
def extrapolate(
    memory: F3,
    count: int,
    iterates: tuple[F1, F1, F1],
    size: int,
    momentum: bool,
    own: Systems,
    out: F1,
) -> bool:
    """`iterates` are the image, the point and the metric, if any. `own` has the memory's depth."""
    (image, point, metric), images, residuals, depth = iterates, memory[0], memory[1], own.order
    slot, used = (count + depth - 1) % depth, min(count, depth)
    for i in range(size):
        latest, residual = image[i], image[i] - point[i]
        if count:
            images[slot, i] = latest - images[depth, i]
            residuals[slot, i] = residual - residuals[depth, i]
        images[depth, i], residuals[depth, i] = latest, residual

    # Newest first, so that of two dependent differences the older is dropped.
    for a in range(depth):
        change = residuals[(slot + depth - a) % depth]
        for i in range(size * (a < used)):
            out[i] = change[i] * metric[i] if metric.exists else change[i]
        own.rhs[a, 0] = dot(out, residuals[depth], size * (a < used))
        for b in range(a + 1):
            other = residuals[(slot + depth - b) % depth]
            own.gram[triangle(a) + b, 0] = dot(out, other, size * (a < used))
    systems.factorise(own, 0, False)
    systems.solve(own, 0, own.rhs)
    fill(out, 0.0, size)
    for a in range(used):
        add_scaled(out, -own.rhs[a, 0], images[(slot + depth - a) % depth], size)

    agreement, may_turn_back = 0.0, momentum and metric.exists
    for i in range(size * may_turn_back):
        agreement += out[i] * images[slot, i] * metric[i]
    is_mixed = count > 0 and (agreement > 0 or not may_turn_back)
    for i in range(size):
        out[i] = image[i] + (images[slot, i] if count and not is_mixed else out[i])
    return is_mixed

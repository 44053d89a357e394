"""``python -m tests.compile_triton 80`` builds every kernel for that architecture, with no GPU.

It prints what each needs as JSON. It cannot share a process with Triton's interpreter.
"""

import json
import re
import subprocess
import sys
import tempfile

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from mltorch_kernels.gpu import cholesky, sums

# Of the values, the sd and the arithmetic.
DTYPES = [(a, b, "fp64") for a in ("fp32", "fp64") for b in ("fp32", "fp64")] + [("fp32",) * 3]


def configurations():
    for values, sd, dtype in DTYPES:
        names = sums.sums_kernel.arg_names
        types = dict.fromkeys(names, f"*{dtype}") | dict.fromkeys(
            names[names.index("n_own") :], "i32"
        )
        types |= {
            f"{axis}_{what}": "*i64" for axis in ("own", "other") for what in ("values", "sd")
        }
        types |= {"values": f"*{values}", "sd": f"*{sd}", "active": "*i8"}
        sizes = {name: getattr(sums, name) for name in ("TILE", "VECTORS", "PRODUCTS")}
        for is_slow in False, True:
            yield sums.sums_kernel, types, sizes | {"OWN_IS_SLOW": is_slow}, sums.LAUNCH
    for dtype in "fp32", "fp64":
        types = dict.fromkeys(cholesky.cholesky_kernel.arg_names, f"*{dtype}")
        types |= {"needs_refinement": "*i8", "count": "i32", "order": "i32"}
        types |= {"floor": "fp32", "refine_above": "fp32"}
        for order in cholesky.ORDERS:
            sizes = {"SYSTEMS": cholesky.ENTRIES // order**2, "ORDER": order}
            yield cholesky.cholesky_kernel, types, sizes, cholesky.LAUNCH


def build(kernel, types, constants, launch, architecture):
    source = ASTSource(kernel, types | dict.fromkeys(constants, "constexpr"), constants)
    built = triton.compile(source, GPUTarget("cuda", architecture, 32), launch)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(built.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        usage = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(command, text=True)))
    return {
        "kernel": f"{kernel.__name__} {sorted(set(types.values()))} {constants}",
        "registers": int(usage["REG"]),
        "spilled": int(usage["STACK"]) + int(usage["LOCAL"]),
        "shared": built.metadata.shared + int(usage["SHARED"]),
        "tf32": "tf32" in built.asm["ptx"].lower(),
    }


if __name__ == "__main__":
    print(json.dumps([build(*each, int(sys.argv[1])) for each in configurations()]))

"""A compiled kernel as a bare object file, and the Python function that one becomes.

Numba's own loader also restores all it needs to compile a caller, which takes twenty times as long.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import binding
from numba import _dynfunc
from numba.core.registry import cpu_target


class MachineCode(NamedTuple):
    """Of a kernel that allocates nothing, and returns numbers or nothing."""

    entry: str  # the symbol of the wrapper that Python calls
    environment: str  # that of a variable which the wrapper requires to be set
    object_file: bytes

    @classmethod
    def of(cls, result: Any) -> MachineCode:
        """From Numba's `CompileResult`."""
        *_, (object_file, _) = result.library.serialize_using_object_code()
        return cls(result.fndesc.llvm_cpython_wrapper_name, result.fndesc.env_name, object_file)

    @classmethod
    def from_bytes(cls, content: bytes) -> MachineCode:
        entry, environment, object_file = content.split(b"\n", 2)
        return cls(entry.decode(), environment.decode(), object_file)

    def __bytes__(self) -> bytes:
        return f"{self.entry}\n{self.environment}\n".encode() + self.object_file

    def linked(self, name: str) -> Callable[..., Any]:
        triple, _, _ = processor()
        module = binding.parse_assembly(f'target triple = "{triple}"')
        machine = binding.Target.from_triple(triple).create_target_machine(jit=True)
        engine = binding.create_mcjit_compiler(module, machine)
        engine.add_object_file(binding.ObjectFileRef.from_data(self.object_file))
        engine.finalize_object()
        entry = engine.get_function_address(self.entry)
        variable = engine.get_global_value_address(self.environment)
        if not (entry and variable):
            raise RuntimeError(f"the machine code of {name} lacks its entry point")
        environment = _dynfunc.Environment({})
        ctypes.c_void_p.from_address(variable).value = id(environment)
        # The function keeps the environment alive, and the engine, which owns its memory.
        return _dynfunc.make_function(sys.modules[__name__], name, "", entry, environment, engine)


def processor() -> tuple[str, str, str]:
    """What Numba compiles for. Asking also tells LLVM where Numba's helper functions are."""
    return tuple(cpu_target.target_context.codegen().magic_tuple())

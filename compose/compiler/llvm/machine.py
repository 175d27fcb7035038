"""From LLVM assembly to machine code that Python can call without holding the GIL."""

from __future__ import annotations

import ctypes
import functools
import weakref
from ctypes import c_int64, c_void_p

import llvmlite.binding as llvm
from llvmlite.binding.newpassmanagers import NewPassManager

# LLVM's level of optimisation. At 0 it compiles six times faster, which most quick tests use.
OPTIMISATION = 2

# Each takes the memory. A call-back also takes its number, and an entry the counters.
PythonCall = ctypes.CFUNCTYPE(c_int64, c_void_p, c_int64)
_Entry = ctypes.CFUNCTYPE(c_int64, c_void_p, c_void_p)


class MachineCode:
    """A compiled module. Its memory is released with this object."""

    def __init__(self, assembly: str, entries: tuple[str, ...], level: int) -> None:
        # A context of its own, because a context keeps every constant that it has seen.
        context = llvm.create_context()
        module = llvm.parse_assembly(assembly, context)
        module.triple = llvm.get_process_triple()
        machine = _target_machine(level)
        module.data_layout = str(machine.target_data)
        module.verify()
        with llvm.create_pipeline_tuning_options(speed_level=level) as options:
            options.loop_vectorization = options.loop_interleaving = True
            options.slp_vectorization = options.loop_unrolling = False
            with llvm.create_pass_builder(machine, options) as builder:
                passes = builder.getModulePassManager()
                passes.run(module, builder)
                # In llvmlite, `close` finds ObjectRef's empty `_dispose` first and frees nothing.
                NewPassManager._dispose(passes)
                passes.detach()
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        self.entries = {name: _Entry(engine.get_function_address(name)) for name in entries}
        weakref.finalize(self, _release, engine, context)


def _release(engine: llvm.ExecutionEngine, context: llvm.ContextRef) -> None:
    """The engine must go before the context that its module lives in."""
    engine.close()
    context.close()


@functools.lru_cache(maxsize=32)
def machine_code(assembly: str, entries: tuple[str, ...], level: int = OPTIMISATION) -> MachineCode:
    """Diagrams that differ only in names and parameter values share their code."""
    return MachineCode(assembly, entries, level)


@functools.cache
def vector_width() -> int:
    """The doubles in a vector register, or in two if it is narrow."""
    features = llvm.get_host_cpu_features()
    return 8 if features.get("avx512f") else 4


def _target_machine(level: int) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return target.create_target_machine(cpu=cpu, features=features, opt=level, jit=True)

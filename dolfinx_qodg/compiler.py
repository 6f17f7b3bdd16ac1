"""Just-in-time compilation of UFL forms and Numba loops: once, on one rank, and cached."""

import contextlib
import fcntl
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numba
import numpy as np
import ufl
from dolfinx import fem, jit

from .parallel import on_root

# These inline square roots and share divisions. They keep NaN, and suit any processor.
_C_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-freciprocal-math"]
# FFCx's defaults would round the innermost points of a graded rule onto the singularity.
_TABLE_TOLERANCES = {"table_rtol": 1e-14, "table_atol": 1e-13}

# FFCx's output by signature and options, so that a new mesh costs no rank a look at the disk.
_loaded: dict[tuple[str, str], tuple[Any, Any, Any]] = {}


@dataclass(frozen=True)
class Compiler:
    """Compiles UFL with a user's `form_compiler_options` and `jit_options`. Collective."""

    comm: MPI.Comm
    form_compiler_options: dict[str, Any] | None = None
    jit_options: dict[str, Any] | None = None

    def form(self, form: ufl.Form) -> fem.Form:
        """Compile a form."""
        key = form.signature(), repr(self.options())
        if not self.comm.allreduce(key in _loaded, op=MPI.LAND):
            on_root(self.comm, lambda: self._fill_cache(form))
            _loaded[key] = jit.ffcx_jit(MPI.COMM_SELF, form, **self.options())
        return _with_data(form, *_loaded[key])

    def expression(self, expression: ufl.core.expr.Expr, points: np.ndarray) -> fem.Expression:
        """Compile an expression for evaluation at points of the reference cell."""
        on_root(self.comm, lambda: self._fill_cache((expression, points)))
        return fem.Expression(expression, points, comm=MPI.COMM_SELF, **self.options())

    def integral(self, form: ufl.Form) -> float:
        """Evaluate a functional over all ranks."""
        return float(self.comm.allreduce(fem.assemble_scalar(self.form(form))))

    def options(self) -> dict[str, Any]:
        """Return the keyword arguments for DOLFINx: the user's options over the defaults."""
        return {
            "form_compiler_options": {
                **_TABLE_TOLERANCES,
                **(self.form_compiler_options or {}),
                "scalar_type": np.float64,
            },
            "jit_options": {"cffi_extra_compile_args": _C_FLAGS, **(self.jit_options or {})},
        }

    def _fill_cache(self, source: object) -> None:
        """Compile into the cache, even if a killed run left its half-made module there.

        FFCx takes such a module for another process's work and times out waiting. The lock
        dies with its holder, so whoever holds it knows that no such process exists.
        """
        options = self.options()
        cache = jit.get_options(options["jit_options"])["cache_dir"]
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):  # A read-only cache, or a disk without locks.
                cache.mkdir(parents=True, exist_ok=True)
                fcntl.flock(stack.enter_context(open(cache / "qodg.lock", "a")), fcntl.LOCK_EX)
            try:
                jit.ffcx_jit(MPI.COMM_SELF, source, **options)
            except TimeoutError as error:
                for name in re.findall(r"libffcx_\w+\.c", str(error)):
                    Path(cache, name).unlink(missing_ok=True)
                jit.ffcx_jit(MPI.COMM_SELF, source, **options)


def integral_range(ufcx: Any, kind: fem.IntegralType) -> range:
    """Return the places of a compiled form's integrals of one kind among all its integrals."""
    return range(ufcx.form_integral_offsets[kind.value], ufcx.form_integral_offsets[kind.value + 1])


def packed_coefficients(form: ufl.Form, ufcx: Any) -> list[fem.Function]:
    """Return those of a form's coefficients that its compiled kernels read, in their order."""
    positions = ufcx.original_coefficient_positions
    return [form.coefficients()[positions[i]] for i in range(ufcx.num_coefficients)]


def _with_data(form: ufl.Form, ufcx: Any, module: Any, code: Any) -> fem.Form:
    """Join compiled kernels to the mesh and values of a form with their signature."""
    ((domain, measures),) = form.subdomain_data().items()
    entities = {}
    for name, (data, *_) in measures.items():
        kind = fem.IntegralType[name]
        tags = [ufcx.form_integral_ids[i] for i in integral_range(ufcx, kind)]
        entities[kind] = fem.forms.get_integration_domains(kind, data, tags)
    joined = fem.form_cpp_class(np.float64)(
        [module.ffi.cast("uintptr_t", module.ffi.addressof(ufcx))],
        [argument.ufl_function_space()._cpp_object for argument in form.arguments()],
        [coefficient._cpp_object for coefficient in packed_coefficients(form, ufcx)],
        [constant._cpp_object for constant in form.constants()],
        entities,
        [],
        domain.ufl_cargo(),
    )
    return fem.Form(joined, ufcx, code, module)


class Loop:
    """Decorator for a Numba loop that rank 0 compiles while the other ranks wait for the cache.

    The decorated function takes a `lasting_comm` as an extra first argument, and is collective.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._compiled = numba.njit(cache=True, error_model="numpy")(function)
        self._ready: set[int] = set()

    def __call__(self, comm: MPI.Comm, *arguments: Any) -> Any:
        """Run the loop."""
        if id(comm) not in self._ready:
            types = tuple(numba.typeof(argument) for argument in arguments)
            on_root(comm, lambda: self._compiled.compile(types) is None)
            self._ready.add(id(comm))
        return self._compiled(*arguments)


def read_only(array: np.ndarray) -> np.ndarray:
    """Give a loop one type of array, whatever DOLFINx returned, so that it compiles once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view

"""Just-in-time compilation of UFL: once, on one rank, and cached."""

import contextlib
import dataclasses
import fcntl
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import Mesh

from .caches import writable
from .failures import together

# These inline square roots and share divisions. They keep NaN, and suit any processor.
_C_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-freciprocal-math"]
# FFCx's defaults would round the innermost points of a graded rule onto the singularity.
_TABLE_TOLERANCES = {"table_rtol": 1e-14, "table_atol": 1e-13}

# FFCx's output by signature and options, so that a new mesh costs no rank a look at the disk.
_loaded: dict[tuple[str, str], fem.forms.CompiledForm] = {}


@dataclasses.dataclass(frozen=True)
class Compiler:
    """Compiles UFL with a user's `form_compiler_options` and `jit_options`. Collective."""

    comm: MPI.Comm
    form_compiler_options: dict[str, Any] | None = None
    jit_options: dict[str, Any] | None = None

    def form(self, form: ufl.Form) -> fem.Form:
        """Compile a form."""
        key = form.signature(), repr((self.form_compiler_options, self.jit_options))
        if not self.comm.allreduce(key in _loaded, op=MPI.LAND):
            compiled = self._load(form, functools.partial(fem.compile_form, MPI.COMM_SELF, form))
            _loaded[key] = dataclasses.replace(compiled, ufl_form=None)  # It holds the mesh.
        return _with_data(dataclasses.replace(_loaded[key], ufl_form=form))

    def expression(self, expression: ufl.core.expr.Expr, points: np.ndarray) -> fem.Expression:
        """Compile an expression for evaluation at points of the reference cell."""
        make = functools.partial(fem.Expression, expression, points, MPI.COMM_SELF)
        return self._load((expression, points), functools.partial(make, dtype=np.float64))

    def integral(self, form: ufl.Form) -> float:
        """Evaluate a functional over all ranks."""
        return float(self.comm.allreduce(fem.assemble_scalar(self.form(form))))

    def options(self) -> dict[str, Any]:
        """Return the keyword arguments for DOLFINx: the user's options and files over ours."""
        name = "cffi_extra_compile_args"
        is_default = jit.get_options()[name] is jit.DOLFINX_DEFAULT_JIT_OPTIONS[name][0]
        return {
            "form_compiler_options": {
                **_TABLE_TOLERANCES,
                **(self.form_compiler_options or {}),
                "scalar_type": np.float64,
            },
            "jit_options": ({name: _C_FLAGS} if is_default else {}) | (self.jit_options or {}),
        }

    def _load[T](self, source: object, make: Callable[..., T]) -> T:
        """Let rank 0 fill the cache, and then the others read it."""
        load = functools.cache(lambda: _from_cache(source, make, self.options()))
        together(self.comm, lambda: self.comm.rank or load())
        return together(self.comm, load)


def _from_cache[T](source: object, make: Callable[..., T], options: dict[str, Any]) -> T:
    """RightSide or compile, even if a killed run left its half-made module in the cache.

    FFCx takes such a module for another process's work and times out waiting. The lock dies
    with its holder, so whoever holds it knows that no such process exists. A finished module
    leaves a receipt, and is then loaded without the lock.
    """
    settings = jit.get_options(options["jit_options"])
    cache = settings.pop("cache_dir")
    tag = repr((ffcx.get_options(options["form_compiler_options"]), settings))
    receipt = f"qodg_{ffcx.naming.compute_signature([source], tag)}.done"
    with contextlib.suppress(OSError):
        if (cache / receipt).exists():
            return make(**options)
    cache = options["jit_options"]["cache_dir"] = writable(cache)
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # A disk without locks.
            fcntl.flock(stack.enter_context(open(cache / "qodg.lock", "a")), fcntl.LOCK_EX)
        try:
            result = make(**options)
        except TimeoutError as error:
            for name in re.findall(r"libffcx_\w+\.c", str(error)):
                Path(cache, name).unlink(missing_ok=True)
            result = make(**options)
    with contextlib.suppress(OSError):
        (cache / receipt).touch()
    return result


def integral_range(ufcx: Any, kind: fem.IntegralType) -> range:
    """Return the places of a compiled form's integrals of one kind among all its integrals."""
    return range(ufcx.form_integral_offsets[kind.value], ufcx.form_integral_offsets[kind.value + 1])


def packed_coefficients(form: ufl.Form, ufcx: Any) -> list[fem.Function]:
    """Return those of a form's coefficients that its compiled kernels read, in their order."""
    positions = ufcx.original_coefficient_positions
    return [form.coefficients()[positions[i]] for i in range(ufcx.num_coefficients)]


def _with_data(compiled: fem.forms.CompiledForm) -> fem.Form:
    """Join compiled kernels to the mesh and values of a form with their signature."""
    form, ufcx = compiled.ufl_form, compiled.ufcx_form
    ((domain, measures),) = form.subdomain_data().items()
    entities = {}
    for name, (data, *_) in measures.items():
        kind = fem.IntegralType[name]
        tags = [ufcx.form_integral_ids[i] for i in integral_range(ufcx, kind)]
        entities[kind] = fem.forms.get_integration_domains(kind, data, tags)
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    values = ({c: c for c in held} for held in (form.coefficients(), form.constants()))
    return fem.create_form(compiled, spaces, Mesh(domain.ufl_cargo(), None), entities, *values)

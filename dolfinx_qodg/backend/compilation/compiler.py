"""Just-in-time compilation of UFL: once, on one rank, and cached."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit

from ..mpi.failures import together, uninterrupted
from ..private import joined_form
from .caches import announce, locked, writable
from .signatures import signed_form

# These inline square roots and share divisions. They keep NaN, and suit any processor.
_C_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-freciprocal-math"]
# FFCx's defaults would round the innermost points of a graded rule onto the singularity.
_TABLE_TOLERANCES = {"table_rtol": 1e-14, "table_atol": 1e-13}

type Entities = Mapping[str, list[tuple[int, np.ndarray]]]  # By kind of integral, then by tag.


class _Loaded(NamedTuple):
    """FFCx's output, and where among a form's inputs each thing that it reads is."""

    compiled: fem.forms.CompiledForm
    coefficients: list[int]
    constants: list[int]


_loaded: dict[Hashable, _Loaded] = {}  # By key and options.


class Form(fem.Form):
    """A compiled form, with the coefficients that its kernels read, `packed` in their order."""

    packed: list[fem.Function]


@dataclasses.dataclass(frozen=True)
class Compiler:
    """Compiles UFL with a user's `form_compiler_options` and `jit_options`. Collective."""

    comm: MPI.Comm
    form_compiler_options: dict[str, Any] | None = None
    jit_options: dict[str, Any] | None = None

    def form(self, form: ufl.Form) -> Form:
        """Compile a form."""
        form = signed_form(form)
        ((domain, measures),) = form.subdomain_data().items()
        entities = {}
        for name, (data, *_) in measures.items():
            tags = {i.subdomain_id() for i in form.integrals_by_type(name)} - {"everywhere"}
            entities[name] = fem.forms.get_integration_domains(
                fem.IntegralType[name], data, sorted(tags)
            )
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        inputs = [*form.coefficients(), *form.constants()]
        return self.template(form.signature(), lambda: form, domain, spaces, inputs, entities)

    def template(
        self,
        key: Hashable,
        write: Callable[[], ufl.Form],
        domain: ufl.Mesh,
        spaces: Sequence[fem.FunctionSpace],
        inputs: Sequence[fem.Function | fem.Constant],
        entities: Entities | None = None,
    ) -> Form:
        """Compile a form that is the same on every mesh, and is therefore written only once.

        Args:
            key: Stands for all that the form depends on, but for the mesh and the inputs.
            write: Returns the form.
            domain: The mesh.
            spaces: Those of the test and the trial function.
            inputs: Each Function and Constant that the form may hold, in a fixed order.
            entities: What its tags stand for.
        """
        key = key, repr((self.form_compiler_options, self.jit_options))
        if not self.comm.allreduce(key in _loaded, op=MPI.LAND):
            form = signed_form(write())
            place = {id(held): i for i, held in enumerate(inputs)}
            compiled = self._load(form, functools.partial(fem.compile_form, MPI.COMM_SELF, form))
            ufcx = compiled.ufcx_form
            read = [
                form.coefficients()[ufcx.original_coefficient_positions[i]]
                for i in range(ufcx.num_coefficients)
            ]
            _loaded[key] = _Loaded(
                compiled=dataclasses.replace(compiled, ufl_form=None),
                coefficients=[place[id(held)] for held in read],
                constants=[place[id(held)] for held in form.constants()],
            )
        loaded = _loaded[key]
        compiled = loaded.compiled
        coefficients = [inputs[i] for i in loaded.coefficients]
        constants = [inputs[i] for i in loaded.constants]
        joined = joined_form(compiled, domain, spaces, coefficients, constants, entities or {})
        result = Form(joined, compiled.ufcx_form, compiled.code, compiled.module)
        result.packed = coefficients
        return result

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
        with uninterrupted(self.comm):
            together(self.comm, lambda: self.comm.rank or load())
            return together(self.comm, load)


def _from_cache[T](source: object, make: Callable[..., T], options: dict[str, Any]) -> T:
    """Load or compile, even if a killed run left its half-made module in the cache.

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
    cache = writable(cache)
    options["jit_options"]["cache_dir"] = cache
    if not (cache / receipt).exists():
        announce()
    with locked(cache / "qodg.lock"):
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

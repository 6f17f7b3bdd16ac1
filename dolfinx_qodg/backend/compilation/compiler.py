"""Just-in-time compilation of UFL: once, on one rank, and cached."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import ffcx
import numpy as np
import ufl
from dolfinx import fem, jit
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from ..mpi.failures import together, uninterrupted
from ..mpi.ranks import on_all
from ..private import joined_expression, joined_form
from .library import Source, address, load
from .signatures import signed_array, signed_form

# These inline square roots. They change no result, and suit any processor.
_C_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
# FFCx's defaults would round the innermost points of a graded rule onto the singularity.
_TABLE_TOLERANCES = {"table_rtol": 1e-14, "table_atol": 1e-13}

type Entities = Mapping[str, list[tuple[int, np.ndarray]]]  # By kind of integral, then by tag.


class _Loaded(NamedTuple):
    """FFCx's output, and where among a form's inputs each thing that it reads is."""

    ufcx: Any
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
        if not on_all(self.comm, key in _loaded):
            form = signed_form(write())
            place = {id(held): i for i, held in enumerate(inputs)}
            ufcx = self._load(form)
            read = [
                form.coefficients()[ufcx.original_coefficient_positions[i]]
                for i in range(ufcx.num_coefficients)
            ]
            _loaded[key] = _Loaded(
                ufcx=ufcx,
                coefficients=[place[id(held)] for held in read],
                constants=[place[id(held)] for held in form.constants()],
            )
        loaded = _loaded[key]
        coefficients = [inputs[i] for i in loaded.coefficients]
        constants = [inputs[i] for i in loaded.constants]
        parts = domain, spaces, coefficients, constants, entities or {}
        result = Form(joined_form(address(loaded.ufcx), *parts), loaded.ufcx)
        result.packed = coefficients
        return result

    def expression(self, expression: ufl.core.expr.Expr, points: np.ndarray) -> fem.Expression:
        """Compile an expression for evaluation at points of the reference cell."""
        ufcx = self._load((expression, signed_array(points)))
        held = extract_coefficients(expression)
        read = [held[ufcx.original_coefficient_positions[i]] for i in range(ufcx.num_coefficients)]
        return joined_expression(address(ufcx), read, extract_constants(expression))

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

    def _load(self, source: Source) -> Any:
        """Let rank 0 fill the cache, and then the others read it."""

        @functools.cache
        def loaded() -> Any:
            options = self.options()
            for_ffcx = ffcx.get_options(options["form_compiler_options"])
            return load(source, for_ffcx, jit.get_options(options["jit_options"]))

        with uninterrupted(self.comm):
            together(self.comm, lambda: self.comm.rank or loaded())
            return together(self.comm, loaded)


def integral_range(ufcx: Any, kind: fem.IntegralType) -> range:
    """Return the places of a compiled form's integrals of one kind among all its integrals."""
    return range(ufcx.form_integral_offsets[kind.value], ufcx.form_integral_offsets[kind.value + 1])

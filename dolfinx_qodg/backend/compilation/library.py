"""FFCx's C code as a shared library: built once, cached, and loaded.

FFCx's own way builds an extension module of Python, which takes several times as long as a small
form's code does. It also waits in vain for a module that a killed run left half made.
"""

import contextlib
import ctypes
import functools
import os
import shlex
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

import cffi
import ffcx.codegeneration
import ffcx.compiler
import ffcx.naming
import numpy as np
import ufl
from ffcx.codegeneration import jit

from .caches import announce, writable

type Source = ufl.Form | tuple[ufl.core.expr.Expr, np.ndarray]

# Python.h defines these for FFCx's own way. Without them math.h has no Bessel functions.
_AS_IN_AN_EXTENSION = "-D_GNU_SOURCE", "-D_XOPEN_SOURCE=700", "-D_DARWIN_C_SOURCE"


def load(source: Source, ffcx_options: dict[str, Any], jit_options: dict[str, Any]) -> Any:
    """Return the `ufcx_form` of a form, or the `ufcx_expression` of an expression with its points.

    Both sets of options are complete. The result lasts as long as the process.
    """
    command = _command(jit_options)
    tag = repr((sorted(ffcx_options.items()), command, sysconfig.get_platform()))
    name = f"qodg_{ffcx.naming.compute_signature([source], tag)}"
    path = Path(jit_options["cache_dir"], f"{name}.so").absolute()
    library = _opened(path)
    if library is None:
        path = writable(path.parent) / path.name
        library = _opened(path)
    if library is None:
        announce()
        (_, code), _ = ffcx.compiler.compile_ufl_objects([source], ffcx_options, namespace=name)
        _build(code, command, path, jit_options["cffi_verbose"])
        library = ctypes.CDLL(str(path))
    kind = "form" if isinstance(source, ufl.Form) else "expression"
    pointer = ctypes.c_void_p.in_dll(library, f"{kind}_{name}_0")
    return _ufcx().cast(f"ufcx_{kind} *", pointer.value)


def address(pointer: Any) -> int:
    """Return that of a result of `load`, or of one of its kernels."""
    return int(_ufcx().cast("uintptr_t", pointer))


@functools.cache
def _ufcx() -> cffi.FFI:
    ffi = cffi.FFI()
    structures = jit.UFC_INTEGRAL_DECL + jit.UFC_FORM_DECL + jit.UFC_EXPRESSION_DECL
    ffi.cdef(jit.UFC_HEADER_DECL.format() + structures)
    return ffi


def _command(options: dict[str, Any]) -> list[str]:
    """Return one that compiles the standard input, with the compiler that FFCx would take."""
    compiler = os.getenv("CC") or sysconfig.get_config_var("CC") or "cc"
    return [
        *shlex.split(compiler),
        *shlex.split(os.getenv("CFLAGS", "")),
        *("-std=c17", "-shared", "-fPIC"),
        *_AS_IN_AN_EXTENSION,
        # C would take a function that it does not know to return an integer.
        "-Werror=implicit-function-declaration",
        *(["-g"] if options["cffi_debug"] else []),
        *options["cffi_extra_compile_args"],
        *("-x", "c", "-", "-x", "none"),
        *shlex.split(os.getenv("LDFLAGS", "")),
        *(f"-l{name}" for name in ["m", *(options["cffi_libraries"] or [])]),
    ]


def _opened(path: Path) -> ctypes.CDLL | None:
    with contextlib.suppress(OSError):
        return ctypes.CDLL(str(path))
    return None


def _build(code: str, command: list[str], path: Path, is_verbose: bool) -> None:
    """Make the library appear whole, so that other jobs need no lock to read or to build it."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        built = Path(folder, path.name)
        command = [*command, f"-I{ffcx.codegeneration.get_include_path()}", "-o", str(built)]
        # A compiler that fails early would break a pipe, and PETSc ends the job at that signal.
        source = built.with_suffix(".c")
        source.write_text(code, encoding="utf-8")
        report = _compile(command, source)
        if is_verbose:
            print(report)
        built.replace(path)


def _compile(command: list[str], source: Path) -> str:
    """Run a compiler with a file as its standard input, and return the command and its output."""
    with source.open("rb") as code:
        try:
            done = subprocess.run(command, stdin=code, capture_output=True, text=True, check=False)
        except FileNotFoundError:
            message = f"Forms need a C compiler, and {command[0]} is missing: install it or set CC."
            raise RuntimeError(message) from None
    report = f"{shlex.join(command)}\n{done.stdout}{done.stderr}"
    if done.returncode:
        raise RuntimeError(f"The C compiler failed with status {done.returncode}:\n{report}")
    return report

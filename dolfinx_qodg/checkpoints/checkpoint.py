"""`save` and `load`: a mesh and named fields of each kind, to and from one file."""

import json
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ..backend.mpi.failures import require, together, uninterrupted
from ..backend.mpi.ranks import lasting_comm
from ..backend.mpi.sharing import new_function, shared_space
from ..evolution.clock import Clock
from ..evolution.history import Datum
from ..meshes.geometry import check_joined_by_us, check_mesh, check_tags
from ..meshes.tagged import TaggedMesh, checked_domain
from ..output.files import PathLike
from ..spaces.coefficients import by_cell, from_cells
from .clocks import read_clock, write_clock
from .container import Writer, reading
from .domain import Cells, Record, write_domain, write_tags
from .elements import array_of, array_record, described, rebuilt


def save(path: PathLike, domain: Mesh | TaggedMesh, /, **fields: object) -> None:
    """Write a mesh and some named fields to a :doc:`checkpoint <checkpoints>`. Collective.

    Each rank writes its own cells to the one file, which must be on a disk that they share. If the
    save fails or is killed, an earlier file stays whole.

    Args:
        path: The file.
        domain: A `Mesh` or a `TaggedMesh`, which may be curved or periodic.
        **fields: Functions, `MeshTags` and Clocks of that mesh. Or what is the same on all ranks:
            Constants, numbers, texts, None, small arrays, and lists of numbers and texts.
    """
    mesh = checked_domain(domain, "After the path, save")
    check_mesh(mesh)
    check_joined_by_us(mesh, "saved")
    comm = lasting_comm(mesh.comm)
    kinds = [(name, type(value).__name__) for name, value in fields.items() if _is_spread(value)]
    require(comm, kinds == comm.bcast(kinds), "Give save the same fields on all ranks.")
    with uninterrupted(comm):
        writer = Writer(comm)
        stored = write_domain(writer, domain)
        saving = _Saving(writer, mesh, _data(fields))
        records = {name: saving.field(name, value) for name, value in fields.items()}
        _check_same(comm, records)
        writer.write(path, {"domain": stored, "functions": saving.functions, "fields": records})


def load(path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> tuple[Any, dict[str, Any]]:
    """Read what `save` wrote, on any number of ranks. Collective.

    The mesh is partitioned anew. Nothing in the file is run as code, and one that is truncated,
    damaged, foreign or of a newer format is refused on all ranks.

    Args:
        path: The file.
        comm: The ranks.

    Returns:
        The `Mesh` or `TaggedMesh`, and the fields by name. Each is of the kind that was saved, and
        on the new mesh.
    """
    with reading(lasting_comm(comm), path) as reader:
        cells = Cells(reader, reader.contents["domain"])
        functions = [_read_function(cells, record) for record in reader.contents["functions"]]
        records = reader.contents["fields"]
        fields = {name: _read_field(cells, record, functions) for name, record in records.items()}
        for name, record in records.items():  # A clock refers to other fields.
            if record["kind"] == "clock":
                fields[name] = read_clock(cells, record, functions[record["u"]], _data(fields))
                fields |= dict.fromkeys(record["time_fields"], fields[name].time)
    return cells.domain, fields


class _Saving:
    """Turns fields into records. A Function that several of them name is stored once.

    Attributes:
        functions: The records of the Functions, to which those of the fields refer by number.
    """

    def __init__(self, writer: Writer, mesh: Mesh, data: dict[str, Datum]) -> None:
        self._writer = writer
        self._mesh = mesh
        self._data = data
        self._numbers: dict[int, int] = {}
        self.functions: list[Record] = []

    def field(self, name: str, value: object) -> Record:
        """Return the record of a field, or raise why it cannot be saved."""
        try:
            return self._record(value)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Cannot save {name}: {str(error).rstrip('.')}.") from None

    def _record(self, value: object) -> Record:
        if isinstance(value, fem.Function):
            return {"kind": "function", "function": self._function(value)}
        if isinstance(value, Clock):
            u = self._function(value.history.u)
            return {"kind": "clock", "u": u, **write_clock(self._writer, value, self._data)}
        if isinstance(value, MeshTags):
            check_tags(self._mesh, value, "its tags")
            return {"kind": "tags", **write_tags(self._writer, self._mesh, value)}
        return together(self._writer.comm, lambda: _plain_record(value))

    def _function(self, function: fem.Function) -> int:
        if id(function) not in self._numbers:
            V = function.function_space
            if V.mesh.ufl_domain() != self._mesh.ufl_domain():
                raise ValueError("it belongs to another mesh than the one given")
            if function.dtype != np.float64:
                raise TypeError(f"it has values of the type {function.dtype}, and not float64")
            element = described(V.ufl_element())
            values = self._writer.add(by_cell(V, _with_ghosts(function)))
            self._numbers[id(function)] = len(self.functions)
            self.functions.append({"name": function.name, "element": element, "values": values})
        return self._numbers[id(function)]


def _with_ghosts(function: fem.Function) -> np.ndarray:
    function.x.scatter_forward()
    return np.asarray(function.x.array)


def _is_spread(value: object) -> bool:
    return isinstance(value, fem.Function | Clock | MeshTags)


def _data(fields: dict[str, Any]) -> dict[str, Datum]:
    return {name: f for name, f in fields.items() if isinstance(f, fem.Function | fem.Constant)}


def _plain_record(value: object) -> Record:
    if isinstance(value, fem.Constant) and value.dtype == np.float64:
        return {"kind": "constant", **array_record(value.value)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"kind": "array", **array_record(value)}
    return {"kind": "value", "value": _plain(value)}


def _plain(value: object) -> object:
    """Return a value that JSON gives back as it is."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    raise TypeError(
        f"it holds a {type(value).__name__}. Give each Function, MeshTags, Clock, Constant and "
        "array of real numbers a name of its own. Lists may hold numbers and texts"
    )


def _check_same(comm: MPI.Comm, records: dict[str, Record]) -> None:
    """Raise unless all ranks have the same plain values, of which the file holds one."""
    texts = {name: json.dumps(record) for name, record in records.items()}
    first = comm.bcast(texts)
    differing = {name for name in texts | first if texts.get(name) != first.get(name)}
    if names := sorted(differing.union(*comm.allgather(differing))):
        raise ValueError(
            f"Cannot save {' and '.join(names)}: the ranks give different values. Give all the "
            "same, as from comm.bcast or comm.allreduce, or use a Function or MeshTags."
        )


def _read_function(cells: Cells, record: Record) -> fem.Function:
    mesh = cells.mesh
    V = shared_space(mesh, rebuilt(record["element"], mesh.basix_cell()))
    function = new_function(V, record["name"])
    function.x.array[:] = from_cells(V, cells.fetch(record["values"]))
    return function


def _read_field(cells: Cells, record: Record, functions: list[fem.Function]) -> Any:
    match record["kind"]:
        case "function":
            return functions[record["function"]]
        case "tags":
            return cells.tags(record)
        case "constant":
            return fem.Constant(cells.mesh, array_of(record))
        case "array":
            return array_of(record)
    return record.get("value")

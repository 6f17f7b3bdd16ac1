"""A clock in a checkpoint: its pace, and the earlier values of what its rates hold.

On loading, an earlier value must find its Function or Constant again. That is the clock's own u,
time or coordinates, one that was saved by name, or what stands for an earlier value of these in a
rate of a rate. Any other is left out, and counts as steady.
"""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import fem

from ..backend.mpi.ranks import on_all
from ..evolution.clock import Clock
from ..evolution.control import Pace
from ..evolution.history import Datum, History, Level, Track, shares_values, values_of
from ..evolution.sizes import Range
from ..spaces.coefficients import by_cell, from_cells
from .container import Writer
from .domain import Cells, Record
from .elements import array_of, array_record

type Address = list[str | int]  # One of `_own`, or "field" and a name. Then levels back.


def write_clock(writer: Writer, clock: Clock, fields: Mapping[str, Datum]) -> Record:
    """Add all of a clock but its u."""
    history = clock.history
    record: Record = {"time": float(clock.time.value), "steps": clock.steps, "solves": clock.solves}
    record["time_fields"] = [name for name, field in fields.items() if field is clock.time]
    if clock.pace is None or not history.levels:
        return record
    history.read_coordinates()
    levels = history.completed()
    tracks = []
    for track in history.tracks:
        if found := _address(history, track.datum, fields):
            address, datum = found
            values = [_write_values(writer, datum, level.values[track]) for level in levels]
            tracks.append({"address": address, "values": values})
        elif not _is_steady(history, track, levels):
            name = getattr(track.datum, "name", None)
            warnings.warn(
                f"{f'The Function {name!r}' if name else 'A Constant'} changes under a rate, and "
                "is not being saved, so a resumed run will miss that change for two steps: pass "
                "it to save, and use the one that load returns.",
                stacklevel=4,
            )
    pace = {
        name: np.asarray(value).tolist() for name, value in dataclasses.asdict(clock.pace).items()
    }
    return record | {"times": [level.time for level in levels], "tracks": tracks, "pace": pace}


def read_clock(cells: Cells, record: Record, u: fem.Function, fields: Mapping[str, Datum]) -> Clock:
    """Return the clock of a loaded u."""
    clock = Clock(u, record["time"])
    clock.steps = record["steps"]
    clock.solves = record["solves"]
    if "pace" not in record:
        return clock
    pace: Record = {
        name: np.array(v) if isinstance(v, list) else v for name, v in record["pace"].items()
    }
    pace["ever"] = Range(*pace["ever"])
    clock.pace = Pace(**pace)
    history = clock.history
    levels = [Level(time, {}) for time in record["times"]]
    for stored in record["tracks"]:
        if stored["address"] == ["jumps"]:  # Format 1 allows a flow's jumps, which follow from u.
            continue
        track = history.track(_find(history, stored["address"], fields))
        for level, values in zip(levels, stored["values"], strict=True):
            level.values[track] = _read_values(cells, track.datum, values)
        if stored["address"][0] == "field" and not _is_steady(history, track, levels):
            history.unclaimed[track] = stored["address"][1]
    history.levels = levels
    history.look_back(levels[0].time, levels[1:])
    clock.time.value = record["time"]
    return clock


def _own(history: History) -> dict[str, Datum]:
    own = {"u": history.u, "time": history.time, "weights": history.weights}
    return own | ({"coordinates": history.geometry.coordinates} if history.geometry else {})


def _address(
    history: History, datum: Datum, fields: Mapping[str, Datum]
) -> tuple[Address, Datum] | None:
    """Return where `_find` will find a datum's values, and what lies there now."""
    for name, own in _own(history).items():
        if shares_values(own, datum):
            return [name], own
    for name, field in fields.items():
        is_view = isinstance(field, fem.Function) and len(field.function_space.component())
        if shares_values(field, datum) and not is_view:
            return ["field", name], field
    for track in history.tracks:
        for back, earlier in enumerate(track.earlier):
            if shares_values(earlier, datum) and (found := _address(history, track.datum, fields)):
                return [*found[0], back], found[1]
    return None


def _find(history: History, address: Address, fields: Mapping[str, Datum]) -> Datum:
    name, *rest = address
    if name == "coordinates":
        history.track_coordinates()
    datum = fields[str(rest.pop(0))] if name == "field" else _own(history)[str(name)]
    for back in rest:
        datum = history.track(datum).earlier[int(back)]
    return datum


def _is_steady(history: History, track: Track, levels: Sequence[Level]) -> bool:
    now = values_of(track.datum)
    same = all(np.array_equal(level.values[track], now, equal_nan=True) for level in levels)
    return on_all(history.comm, same)


def _write_values(writer: Writer, datum: Datum, array: np.ndarray) -> int | Record:
    if isinstance(datum, fem.Function):
        return writer.add(by_cell(datum.function_space, array))
    return array_record(array)


def _read_values(cells: Cells, datum: Datum, stored: int | Record) -> np.ndarray:
    if isinstance(stored, int):
        return from_cells(datum.function_space, cells.fetch(stored))
    return array_of(stored)

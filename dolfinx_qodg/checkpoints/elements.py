"""A finite element as plain data."""

import basix
import basix.ufl
import numpy as np

from .domain import Record


def described(element: basix.ufl._ElementBase) -> Record:
    """Return the record of an element, or raise if that would not give it back."""
    try:
        record = _record(element)
        is_same = rebuilt(record, element.cell_type) == element
    except (NotImplementedError, AttributeError):
        is_same = False
    if not is_same:
        raise ValueError(f"its element, {element}, cannot be saved: interpolate it into another")
    return record


def _record(element: basix.ufl._ElementBase) -> Record:
    if element.is_mixed:
        return {"kind": "mixed", "parts": [_record(part) for part in element.sub_elements]}
    if element.sub_elements:
        return {
            "kind": "blocked",
            "part": _record(element.sub_elements[0]),
            "shape": list(element.reference_value_shape),
            "symmetric": element.is_symmetric,
        }
    if element.is_quadrature:
        points, weights = element.custom_quadrature()
        return {
            "kind": "quadrature",
            "degree": element.degree,
            "points": points.tolist(),
            "weights": weights.tolist(),
        }
    own = element.basix_element
    if own.family == basix.ElementFamily.custom:
        return {
            "kind": "custom",
            "shape": list(own.value_shape),
            "span": array_record(own.wcoeffs),
            "points": [[array_record(x) for x in row] for row in own.x],
            "matrices": [[array_record(m) for m in row] for row in own.M],
            "derivatives": own.interpolation_nderivs,
            "map": own.map_type.name,
            "space": own.sobolev_space.name,
            "discontinuous": own.discontinuous,
            "degrees": [own.embedded_subdegree, own.embedded_superdegree],
            "polynomials": own.polyset_type.name,
        }
    return {
        "kind": "basix",
        "family": own.family.name,
        "degree": own.degree,
        "variant": own.lagrange_variant.name,
        "dpc_variant": own.dpc_variant.name,
        "discontinuous": own.discontinuous,
    }


def rebuilt(record: Record, cell: basix.CellType) -> basix.ufl._ElementBase:
    """Return the element of a record."""
    match record["kind"]:
        case "mixed":
            return basix.ufl.mixed_element([rebuilt(part, cell) for part in record["parts"]])
        case "blocked":
            part = rebuilt(record["part"], cell)
            symmetry = record["symmetric"] or None
            return basix.ufl.blocked_element(part, tuple(record["shape"]), symmetry)
        case "quadrature":
            points, weights = np.array(record["points"]), np.array(record["weights"])
            return basix.ufl.quadrature_element(
                cell, degree=record["degree"], points=points, weights=weights
            )
        case "custom":
            return basix.ufl.custom_element(
                cell,
                record["shape"],
                array_of(record["span"]),
                [[array_of(x) for x in row] for row in record["points"]],
                [[array_of(m) for m in row] for row in record["matrices"]],
                record["derivatives"],
                basix.MapType[record["map"]],
                basix.SobolevSpace[record["space"]],
                record["discontinuous"],
                *record["degrees"],
                basix.PolysetType[record["polynomials"]],
            )
    return basix.ufl.element(
        basix.ElementFamily[record["family"]],
        cell,
        record["degree"],
        basix.LagrangeVariant[record["variant"]],
        basix.DPCVariant[record["dpc_variant"]],
        record["discontinuous"],
    )


def array_record(array: np.ndarray) -> Record:
    """Return a small array of real numbers, to stand in the text."""
    return {"type": array.dtype.name, "shape": list(array.shape), "values": array.ravel().tolist()}


def array_of(record: Record) -> np.ndarray:
    """Return that array."""
    return np.array(record["values"], dtype=record["type"]).reshape(record["shape"])

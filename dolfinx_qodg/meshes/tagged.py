"""A mesh with its tags and their names, and the refinement of either."""

import numbers
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import overload

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import ArrayLike

from .conformity import check_conforming
from .contents import Group
from .descent import Descendant, split_all, split_some
from .geometry import check_joined_by_us, check_mesh, check_tags, dense_tags, sparse_tags
from .refinement import RefinedMesh
from .shaped import unbound_facets

type Names = Mapping[str, tuple[int, int]] | Iterable[tuple[str, tuple[int, int]]]


class TaggedMesh:
    """A mesh with groups of cells and of facets, which go by name or by tag.

    An entity that a file puts in several groups carries the tag of the smallest of them. The
    methods give whole groups all the same.

    Args:
        mesh: The mesh.
        cell_tags: The tag of each cell that has one.
        facet_tags: The tag of each facet that has one.
        physical_groups: The dimension and the tag that each name stands for.
        overlapping: Internal. Tags of their own for the groups that these tags do not hold whole.

    The first four are also its attributes, and `physical_groups` maps names to (dimension, tag).
    """

    def __init__(
        self,
        mesh: Mesh,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        physical_groups: Names = (),
        overlapping: Mapping[Group, MeshTags] | None = None,
    ) -> None:
        dim = mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        self.mesh = mesh
        self.cell_tags = _complete(mesh, cell_tags, dim, "cell_tags")
        self.facet_tags = _complete(mesh, facet_tags, dim - 1, "facet_tags")
        pairs = physical_groups.items() if isinstance(physical_groups, Mapping) else physical_groups
        self._names = [(_canonical(name), Group(*group)) for name, group in pairs]
        self.physical_groups = dict(self._names)
        self._overlapping = dict(overlapping or {})
        local = {Group(t.dim, int(v)) for t in self._tags() for v in np.unique(t.values)}
        self._groups = local.union(*mesh.comm.allgather(local))

    def cells(self, *groups: str | int) -> np.ndarray:
        """Return this rank's cells in the given groups."""
        return self._entities(self.cell_tags, groups)

    def facets(self, *groups: str | int) -> np.ndarray:
        """Return this rank's facets in the given groups, as `Dirichlet` takes them."""
        return self._entities(self.facet_tags, groups)

    def dx(self, *groups: str | int) -> ufl.Measure:
        """Return the measure on the cells of the given groups."""
        return self._measure("dx", self.cell_tags.dim, self.cells(*groups))

    def ds(self, *groups: str | int) -> ufl.Measure:
        """Return the measure on the boundary facets of the given groups."""
        return self._measure("ds", self.facet_tags.dim, self.facets(*groups))

    def dS(self, *groups: str | int) -> ufl.Measure:
        """Return the measure on the interior facets of the given groups."""
        return self._measure("dS", self.facet_tags.dim, self.facets(*groups))

    def extras(self) -> tuple[list[tuple[str, Group]], dict[Group, MeshTags]]:
        """Return the last two arguments that make these groups again."""
        return self._names, self._overlapping

    def carried(self, mesh: Mesh, carry: Callable[[MeshTags], MeshTags]) -> "TaggedMesh":
        """Return the same groups on another mesh, to which `carry` takes any tags of this one."""
        cell_tags, facet_tags = map(carry, self._tags())
        overlapping = {group: carry(tags) for group, tags in self._overlapping.items()}
        return TaggedMesh(mesh, cell_tags, facet_tags, self._names, overlapping)

    def merged(self, mesh: Mesh, carry: Callable[[MeshTags], MeshTags]) -> "TaggedMesh":
        """Do the same for a mesh on which facets of different groups have become one."""
        dim = self.facet_tags.dim
        cell_tags, facet_tags = map(carry, self._tags())
        overlapping = {group: carry(tags) for group, tags in self._overlapping.items()}
        for group in sorted(self._groups - self._overlapping.keys()):
            if group.dim == dim:
                whole = carry(meshtags(self.mesh, dim, self.facet_tags.find(group.tag), group.tag))
                if mesh.comm.allreduce(len(whole.indices) > len(facet_tags.find(group.tag))):
                    overlapping[group] = whole
        return TaggedMesh(mesh, cell_tags, facet_tags, self._names, overlapping)

    def _tags(self) -> tuple[MeshTags, MeshTags]:
        return self.cell_tags, self.facet_tags

    def _measure(self, kind: str, dim: int, entities: np.ndarray) -> ufl.Measure:
        return ufl.Measure(kind, self.mesh, 1, subdomain_data=meshtags(self.mesh, dim, entities, 1))

    def _entities(self, tags: MeshTags, keys: tuple[str | int, ...]) -> np.ndarray:
        known: list[tuple[str | int, Group]] = [*self._names]
        known += [(g.tag, g) for g in sorted(self._groups | self._overlapping.keys())]
        known = [(key, group) for key, group in known if group.dim == tags.dim]
        found = [np.zeros(0, dtype=np.int32)]
        for key in keys:
            key = _canonical(key) if isinstance(key, str) else key
            groups = [group for name, group in known if name == key]
            if not groups:
                kind = "cell" if tags is self.cell_tags else "facet"
                choices = ", ".join(repr(name) for name, _ in known) or "none"
                raise ValueError(f"The mesh has no {kind} group {key!r}; it has {choices}.")
            found += [self._overlapping.get(group, tags).find(group.tag) for group in groups]
        return np.unique(np.concatenate(found))


def bare(mesh: Mesh | TaggedMesh) -> Mesh:
    """Return the mesh without its tags."""
    return mesh.mesh if isinstance(mesh, TaggedMesh) else mesh


def checked_domain(domain: object, caller: str) -> Mesh:
    """Return the same of a user's argument, or raise if that is no mesh."""
    if not isinstance(domain, Mesh | TaggedMesh):
        raise TypeError(
            f"{caller} takes a Mesh or a qodg.TaggedMesh, not a {type(domain).__name__}."
        )
    return bare(domain)


def _warn_if_unbound(mesh: Mesh) -> None:
    if mesh.comm.allreduce(len(unbound_facets(mesh))):
        warnings.warn(
            "A checkpoint cannot hold the surfaces that qodg.curve bent this mesh onto. Its cells "
            "keep their shape, but new nodes no longer land on them: call curve again.",
            stacklevel=3,
        )


def _complete(mesh: Mesh, tags: MeshTags | None, dim: int, name: str) -> MeshTags:
    """Return tags that every rank has for all of its entities, ghosts included."""
    if tags is None:
        return meshtags(mesh, dim, np.zeros(0, dtype=np.int32), np.zeros(0, dtype=np.int32))
    check_tags(mesh, tags, f"The {name}")
    if tags.dim != dim:
        raise ValueError(f"The {name} must have the dimension {dim}, not {tags.dim}.")
    whole = sparse_tags(mesh, tags, dense_tags(mesh, tags))
    return whole if mesh.comm.allreduce(len(whole.indices) != len(tags.indices)) else tags


def _canonical(name: str) -> str:
    """Spell accents one way: macOS and Windows do not agree on it."""
    return unicodedata.normalize("NFC", name)


@overload
def refine(mesh: TaggedMesh, times: int = 1, *, cells: ArrayLike | None = None) -> TaggedMesh: ...
@overload
def refine(mesh: Mesh, times: int = 1, *, cells: ArrayLike | None = None) -> Mesh: ...
def refine(
    mesh: Mesh | TaggedMesh, times: int = 1, *, cells: ArrayLike | None = None
) -> Mesh | TaggedMesh:
    """Split each cell into 2^d, `times` over, or split some cells. Collective.

    Ghost cells and tags are kept, and the ranks are rebalanced if one has over 1.25 times the
    mean. A problem on a uniform refinement uses its ancestors for geometric multigrid. In 3D the
    first uniform step may shrink the largest diameter by less than half. A periodic mesh stays
    periodic. A curved one keeps its shape, but for the surfaces of `curve`, on which the new nodes
    land.

    Args:
        mesh: A `Mesh` or a `TaggedMesh`. The result is of the same kind.
        times: The number of uniform refinements.
        cells: This rank's indices of the cells to split. Others follow, to leave no hanging node.
    """
    checked_domain(mesh, "refine")
    if not isinstance(times, numbers.Integral) or times < 0:
        raise ValueError(f"The number of refinements must be 0, 1, 2, ..., not {times!r}.")
    is_local = bare(mesh).comm.allreduce(cells is not None)
    if is_local and times != 1:
        raise ValueError("refine splits the given cells once: leave out times.")
    if times:
        check_mesh(bare(mesh))
        if not isinstance(bare(mesh), RefinedMesh | Descendant):  # Their parents have passed.
            check_joined_by_us(bare(mesh), "refined")
        check_conforming(bare(mesh))
        _warn_if_unbound(bare(mesh))
    for _ in range(times):
        finer = (
            split_some(bare(mesh), [] if cells is None else cells)
            if is_local
            else split_all(bare(mesh))
        )
        mesh = mesh.carried(finer, finer.inherit) if isinstance(mesh, TaggedMesh) else finer
    return mesh

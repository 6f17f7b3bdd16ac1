"""Write the meshes of this folder with Gmsh's Python module, which the tests do not need."""

from pathlib import Path

import gmsh

HERE = Path(__file__).parent


def write(name, options=(), groups=True, box=False):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if box:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [1], 1, "box")
        gmsh.model.addPhysicalGroup(2, [1], 2, "side")
    else:
        gmsh.open(str(HERE / "halves.geo"))
    if not groups:
        gmsh.model.removePhysicalGroups()
    for option, value in dict(options).items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(3 if box else 2)
    gmsh.write(str(HERE / f"{name}.msh"))
    gmsh.finalize()


def write_shape(name, build, size, options):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    dim = build(gmsh.model.occ)
    for option, value in {"MeshSizeMin": size, "MeshSizeMax": size, **options}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(HERE / f"{name}.msh"))
    gmsh.finalize()


def round_body(dim):
    def build(occ):
        occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else occ.addSphere(0, 0, 0, 1)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, [1], 1, "body")
        gmsh.model.addPhysicalGroup(dim - 1, [1], 2, "rim")
        return dim

    return build


def link(copy, original, matrix, shift):
    """Make the straight curve through one point the image of that through another."""
    lines = [tag for _, tag in gmsh.model.getEntities(1) if gmsh.model.getType(1, tag) == "Line"]
    curves = [[t for t in lines if gmsh.model.isInside(1, t, [*x, 0])] for x in (copy, original)]
    rows = [*matrix[0], 0, shift[0], *matrix[1], 0, shift[1], 0, 0, 1, 0, 0, 0, 0, 1]
    gmsh.model.mesh.setPeriodic(1, *curves, rows)


def periodic_cell(occ):
    square, disc = occ.addRectangle(0, 0, 0, 1, 1), occ.addDisk(0.5, 0.5, 0, 0.3, 0.3)
    _, (both, (inclusion,)) = occ.fragment([(2, square)], [(2, disc)])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [inclusion[1]], 1, "inclusion")
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in both if tag != inclusion[1]], 2, "matrix")
    gmsh.model.addPhysicalGroup(1, [tag for _, tag in gmsh.model.getEntities(1)], 3, "curves")
    link((1, 0.5), (0, 0.5), [[1, 0], [0, 1]], (1, 0))
    link((0.5, 1), (0.5, 0), [[1, 0], [0, 1]], (0, 1))
    return 2


def periodic_bricks(occ):
    occ.addBox(0, 0, 0, 1, 1, 1)
    occ.synchronize()
    gmsh.model.mesh.setTransfiniteAutomatic()
    for axis in range(3):
        rows = [1, 0, 0, axis == 0, 0, 1, 0, axis == 1, 0, 0, 1, axis == 2, 0, 0, 0, 1]
        gmsh.model.mesh.setPeriodic(2, [2 * axis + 2], [2 * axis + 1], rows)
    gmsh.model.addPhysicalGroup(3, [1], 1, "cube")
    gmsh.model.addPhysicalGroup(2, range(1, 7), 2, "sides")
    return 3


def sector(occ):
    occ.intersect([(2, occ.addRectangle(0, 0, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
    occ.synchronize()
    link((0, 0.5), (0.5, 0), [[0, -1], [1, 0]], (0, 0))
    return 2


if __name__ == "__main__":
    for version in 2.2, 4.1:
        for binary, kind in enumerate(["text", "binary"]):
            options = {"MshFileVersion": version, "Binary": binary, "FirstNodeTag": 2000000000}
            write(f"halves_{version}_{kind}", options)
            options = {"MshFileVersion": version, "Binary": binary, "ElementOrder": 2}
            write_shape(f"periodic_{version}_{kind}", periodic_cell, 0.3, options)
        write_shape(f"periodic_bricks_{version}", periodic_bricks, 0.3, {"MshFileVersion": version})
    for order in 2, 3:
        write_shape(f"disc_{order}", round_body(2), 0.7, {"ElementOrder": order})
        options = {"ElementOrder": order, "Binary": 1}
        write_shape(f"ball_{order}", round_body(3), 0.8, options)
    write_shape("sector", sector, 0.4, {})
    write("save_all", {"SaveAll": 1})
    write("no_groups", groups=False)
    write("quadrilaterals", {"RecombineAll": 1})
    write("curved", {"ElementOrder": 2})
    write("box", {"MeshSizeMin": 1}, box=True)

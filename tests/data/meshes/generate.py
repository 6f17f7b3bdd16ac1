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


if __name__ == "__main__":
    for version in 2.2, 4.1:
        for binary, kind in enumerate(["text", "binary"]):
            options = {"MshFileVersion": version, "Binary": binary, "FirstNodeTag": 2000000000}
            write(f"halves_{version}_{kind}", options)
    write("save_all", {"SaveAll": 1})
    write("no_groups", groups=False)
    write("quadrilaterals", {"RecombineAll": 1})
    write("curved", {"ElementOrder": 2})
    write("box", {"MeshSizeMin": 1}, box=True)

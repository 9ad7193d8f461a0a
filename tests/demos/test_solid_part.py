import gmsh
import numpy as np
import pytest
import solid_part

pytestmark = pytest.mark.long


def test_the_cantilevers_stress_is_that_of_beam_theory_for_the_true_load():
    part = solid_part.cantilever(2)
    part.E.value = 0.97 * solid_part.MODULUS
    truth = part.solve(*part.forms())
    part.E.value = solid_part.MODULUS
    posterior = solid_part.fuse(part.prior(), solid_part.synthetic_readings(part, truth, 20), 1.5)
    found = posterior.response.derive(lambda u: part.stress(u)[0, 0]).at([[105.0, 17.0, 39.0]])
    moment, inertia = 5.0 * 40**2 * 95, 40**4 / 12
    assert abs(found.mean[0] - moment * 19 / inertia) < 1.96 * found.std[0] < 8


@pytest.mark.serial
def test_it_takes_a_mesh_and_readings_of_ones_own(folder, capsys):
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addCylinder(0, 0, 0, 0, 0, 50, 10)
    gmsh.model.occ.synchronize()
    for dim, tag, name in ((3, 1, "rod"), (2, 3, "foot"), (2, 2, "head")):
        gmsh.model.addPhysicalGroup(dim, [tag], name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 9)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(folder / "rod.msh"))
    gmsh.finalize()
    z = np.linspace(10, 49, 5)
    table = np.c_[0 * z, 0 * z, z, 0 * z, 0 * z, 100 * z / solid_part.MODULUS]
    np.savetxt(folder / "rod.csv", table, delimiter=",", header="x,y,z,u,v,w", comments="")
    solid_part.main(
        f"--mesh {folder}/rod.msh --clamp foot --loaded head --traction 0 0 100 "
        f"--readings {folder}/rod.csv --output {folder}/out --yield-stress 90 --samples 100".split()
    )
    text = capsys.readouterr().out
    assert "5 sensors" in text and "SYNTHETIC" not in text and "CONFLICT" not in text
    assert "exceeds 90 MPa is 100.0%" in text.splitlines()[-1]  # the rod carries 100 MPa
    assert {"part.pvd", "stress.png"} <= {path.name for path in (folder / "out").iterdir()}

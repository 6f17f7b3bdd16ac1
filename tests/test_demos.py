"""Every demo and benchmark, run as a user would."""

import contextlib
import json
import math
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import psutil
import pytest
from helpers import ROOT, run

pytestmark = pytest.mark.serial
KEYS = "level h dofs natural jumps flux total eoc shift newton_steps linear_iterations seconds"
PLATE = ROOT / "demos/meshes/plate.msh"


def demo(name, *arguments, folder, ranks=3, **options):
    return run(ROOT / "demos" / name, *arguments, ranks=ranks, cwd=folder, **options)


def is_png(path):
    return path.read_bytes().startswith(b"\x89PNG")


def test_the_main_demo_gives_the_same_errors_on_1_2_and_8_ranks(tmp_path):
    totals = []
    for ranks in 1, 2, 8:
        options = "--levels", 1, "--averaging", "single", "--json", "a.json", "--plot", "a.png"
        output = demo("primal.py", *options, folder=tmp_path, ranks=ranks).stdout
        records = json.loads((tmp_path / "a.json").read_text())
        assert [list(record) for record in records] == [KEYS.split()] * 2
        assert output.count("expected") == 1
        assert is_png(tmp_path / "a.png")
        totals.append([record["total"] for record in records])
    assert totals[1:] == [pytest.approx(totals[0], rel=1e-8)] * 2


@pytest.mark.parametrize(
    ("name", "scheme", "total"), [("primal.py", "cr", 1.30439), ("mixed.py", "ldg", 0.634996)]
)
def test_the_demos_pose_the_published_problems(name, scheme, total, tmp_path):
    demo(name, "--scheme", scheme, "--p", 1.5, "--levels", 0, "--json", "a.json", folder=tmp_path)
    (record,) = json.loads((tmp_path / "a.json").read_text())
    assert record["total"] == pytest.approx(total, rel=5e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["primal.py", "--p", 1], "greater than 1"),
        (["primal.py", "--levels", 14], "GB of memory"),
        (["primal.py", "--json", PLATE / "a.json"], "Cannot write"),
        (["own_mesh.py", PLATE, "--dirichlet", "inlet=1"], "no facet group 'inlet'"),
        (["own_mesh.py", PLATE, "--dirichlet", "left=exit()"], "must be GROUP=NUMBER, such"),
    ],
)
def test_bad_input_ends_a_demo_with_one_message(arguments, message, tmp_path):
    result = demo(*arguments, folder=tmp_path, check=False)
    assert result.returncode != 0
    assert result.stderr.count(message) == 1
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize(("ranks", "degree", "p"), [(1, 1, 1.5), (3, 2, 3)])
def test_the_scheme_by_hand_is_that_of_the_problem(ranks, degree, p, tmp_path):
    options = "--levels", 0, "--degree", degree, "--p", p
    output = demo("by_hand.py", *options, folder=tmp_path, ranks=ranks).stdout
    assert float(output.split("'s by ")[1].split()[0]) < 1e-8
    assert is_png(tmp_path / "results/by_hand.png")


def test_the_tables_go_on_where_they_stopped(tmp_path):
    options = "--levels", 2, "--scheme", "iidg", "--rho", 1, "--p", 2
    demo("paper_tables.py", *options, folder=tmp_path, ranks=1)
    kept = tmp_path / "results/tables/iidg_rho1_p2.json"
    before = kept.read_bytes()
    output = demo("paper_tables.py", *options, 3, folder=tmp_path).stdout
    assert "1 of 2 columns are already" in output
    assert kept.read_bytes() == before
    row = (tmp_path / "results/tables/tables.md").read_text().split("|     2 |")[1].split()
    assert [float(row[0]), float(row[1])] == pytest.approx([0.949, 0.949], abs=0.02)
    kept.write_bytes(before[:20])
    assert "delete it" in demo("paper_tables.py", *options, folder=tmp_path, check=False).stderr


def test_the_magnet_saturates_as_with_conforming_elements(tmp_path):
    rows = demo("magnet.py", "--levels", 0, folder=tmp_path).stdout.splitlines()[1:5]
    ours, theirs = ([abs(float(row.split()[i])) for row in rows] for i in (1, 2))
    assert ours == pytest.approx(theirs, rel=0.01)
    assert 1.5 < ours[-1] < 2.2


def test_only_the_smoothed_dg_method_keeps_up_with_the_conforming_one(tmp_path):
    output = demo("why_smoothing.py", "--levels", 2, "--plot", "a.png", folder=tmp_path).stdout
    smoothed, broken, pointwise, lagrange = map(float, output.splitlines()[-1].split()[1:])
    assert smoothed < 1.05 * lagrange
    assert min(broken, pointwise) > 1.2 * lagrange
    assert is_png(tmp_path / "a.png")


def test_own_mesh_with_named_boundaries(tmp_path):
    data = "--load", 0, "--dirichlet", "left=2", "--dirichlet", "2=5", "--levels", 1
    demo("own_mesh.py", PLATE, *data, folder=tmp_path)
    result = meshio.read(tmp_path / "results/plate.vtu")
    u, x = result.point_data["smoothed"], result.points[:, 0]
    assert (u[x < 1e-9], u[x > 2 - 1e-9]) == (pytest.approx(2), pytest.approx(5))
    assert is_png(tmp_path / "results/plate.png")


@pytest.mark.parametrize("arguments", [["primal.py"], ["mixed.py"], ["own_mesh.py", PLATE]])
def test_adaptive_demos(arguments, tmp_path):
    tolerance = 0.04 if PLATE in arguments else 0.3
    output = demo(*arguments, "--adaptive", tolerance, "--json", "a.json", folder=tmp_path).stdout
    *earlier, last = (
        record["estimate"] for record in json.loads((tmp_path / "a.json").read_text())
    )
    assert last <= tolerance < min(earlier)
    assert "estimate" in output
    assert ("flux" in output) == ("mixed.py" in arguments)


def test_the_barenblatt_front(tmp_path):
    output = demo("barenblatt.py", "--levels", 0, "--steps", 12, folder=tmp_path).stdout
    _, masses, errors, _ = zip(
        *(map(float, row.split()) for row in output.splitlines()[1:13]), strict=True
    )
    assert masses == pytest.approx([masses[0]] * 12, rel=1e-7)
    assert max(errors) < 0.03
    frames = ElementTree.parse(tmp_path / "results/barenblatt.pvd").findall(".//DataSet")
    last = meshio.read(tmp_path / "results" / frames[-1].get("file"))
    assert (len(frames), float(frames[-1].get("timestep"))) == (12, pytest.approx(1))
    u, radius = last.point_data["u"], (last.points**2).sum(axis=1) ** 0.5
    assert abs(u[radius > 2]).max() < 1e-3 * u.max()


def test_barenblatt_takes_half_the_solves_that_implicit_euler_did(tmp_path):
    rows = demo("barenblatt.py", folder=tmp_path, ranks=2).stdout.splitlines()[1:-1]
    assert len(rows) <= 15
    assert float(rows[-1].split()[2]) < 9.97e-3  # The error after 30 of its steps.


def test_the_ice_dome_is_killed_and_resumed_on_other_ranks(tmp_path):
    def outcome(folder, *options, ranks):
        output = demo("ice_dome.py", *options, "--output", folder, folder=tmp_path, ranks=ranks)
        frames = ElementTree.parse(tmp_path / folder / "ice_dome.pvd").findall(".//DataSet")
        last = meshio.read(tmp_path / folder / frames[-1].get("file"))
        height, radius = re.search(r"is (\S+) m high and (\S+) km", output.stdout).groups()
        assert float(height) == pytest.approx(2283.42, rel=2e-3)
        assert float(radius) == pytest.approx(941.71, rel=0.02)
        return output.stdout, [frame.attrib for frame in frames], np.sort(last.point_data["u"])

    _, frames, heights = outcome("whole", "--levels", 0, ranks=1)
    launcher = Path(sys.executable).with_name("mpirun")
    command = [launcher, "-n", "2", sys.executable, ROOT / "demos/ice_dome.py", "--levels", "0"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as job:
        next(line for line in job.stdout if line.split()[0] == "2500")
        for process in psutil.Process(job.pid).children(recursive=True)[::-1]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        job.kill()
    output, same_frames, same_heights = outcome("results", "--resume", ranks=3)
    assert 2500 <= int(output.split()[2]) < 25000
    assert same_frames == frames
    assert same_heights == pytest.approx(heights, abs=1e-5 * heights.max())


@pytest.mark.parametrize(("experiment", "ranks", "published"), [("B", 3, 73.416), ("D", 1, 40.948)])
def test_the_glacier_has_the_published_speed(experiment, ranks, published, tmp_path):
    options = "--experiment", experiment, "--length", 40, "--levels", 1
    output = demo("glacier.py", *options, folder=tmp_path, ranks=ranks).stdout
    assert float(output.split("up to ")[1].split()[0]) == pytest.approx(published, rel=0.01)
    assert is_png(tmp_path / "results/glacier.png")


def test_the_plume_is_that_of_the_open_plane_and_the_wind_carries_it_out(tmp_path):
    output = demo("plume.py", folder=tmp_path).stdout
    budgets = np.array(re.findall(r"carries (\S+) out, and (\S+) diffuses", output), dtype=float)
    *_, downwind = re.findall(r"Downwind u = (\S+)\.", output)
    assert 1 - budgets[:, 0] == pytest.approx(budgets[:, 1], rel=0.05, abs=1e-9)  # Two digits.
    assert float(downwind) == pytest.approx(19.071, rel=1e-3)
    assert is_png(tmp_path / "results/plume.png")


def test_the_stress_at_a_hole_is_three_times_the_pull(tmp_path):
    output = demo("hole.py", "--degree", 2, "--adaptive", 2e-8, folder=tmp_path).stdout
    assert float(output.split("concentration is ")[1].split(",")[0]) == pytest.approx(3, rel=5e-3)
    assert is_png(tmp_path / "results/hole.png")


def test_the_composite_has_the_laws_of_a_laminate_and_of_rayleigh(tmp_path):
    rows = demo("composite.py", "--levels", 0, "--p", 2, folder=tmp_path).stdout.splitlines()
    across, along, *turned = (float(row.split("= ")[1].split(",")[0]) for row in rows[:6])
    assert [across, along] == pytest.approx([20 / 11, 5.5], rel=1e-6)
    share, t = math.pi * 0.35**2, -11 / 9
    rayleigh = 1 - 2 * share / (t + share - 0.305827 * share**4 / t - 0.013362 * share**8 / t)
    assert turned == pytest.approx([rayleigh] * 4, rel=5e-4)


def test_own_mesh_joins_a_curved_file(tmp_path):
    path = ROOT / "tests/data/meshes/periodic_4.1_text.msh"
    half = math.pi / 7  # The inclusion has the radius 0.3, and is bounded by 7 parabolas.
    area = 7 * 0.3**2 * math.sin(half) * (4 - math.cos(half)) / 3
    sink = f"matrix={-area / (1 - area)}"
    data = "--load", 0, "--source", "inclusion=1", "--source", sink, "--p", 2
    demo("own_mesh.py", path, "--periodic", *data, "--degree", 2, folder=tmp_path)
    result = meshio.read(tmp_path / "results/periodic_4.1_text.vtu")
    u, x = result.point_data["smoothed"], result.points[:, 0]
    assert u[x < 1e-9].max() == pytest.approx(u[x > 1 - 1e-9].max())
    assert u[x < 1e-9].max() < 0 < u.max()


def test_sources(tmp_path):
    demo("sources.py", "--levels", 1, folder=tmp_path)
    result = meshio.read(tmp_path / "results/sources.vtu")
    u = result.point_data["u"]
    assert result.points[u.argmax(), :2] == pytest.approx([0.3, 0.55], abs=0.03)
    assert result.points[u.argmin(), 0] == pytest.approx(0.75)


def test_a_slow_flow_in_the_duct_is_newtonian(tmp_path):
    rows = demo("duct.py", "--levels", 0, folder=tmp_path).stdout.splitlines()[1:6]
    rates = [float(row.split()[1]) / float(row.split()[0]) for row in rows]
    # Boussinesq's series gives Q = 0.22868 a b³ G / (4 mu) for sides a = 2 b.
    assert rates[0] == pytest.approx(1e6 * 0.22868 * 0.04 * 0.02**3 / 40, rel=1e-3)
    assert rates == sorted(rates)


def test_cube(tmp_path):
    rows = demo("cube.py", "--levels", 1, folder=tmp_path).stdout.splitlines()
    assert float(rows[2].split()[6]) == pytest.approx(1, abs=0.1)
    assert len(meshio.read(tmp_path / "results/cube.vtu").cells[0]) == 6 * 8**3


@pytest.mark.parametrize("name", ["primal", "mixed", "cube", "duct", "sources", "own_mesh"])
def test_a_released_demo_runs_unchanged(name, tmp_path):
    arguments = ROOT / f"tests/data/released/{name}.py", *[PLATE] * (name == "own_mesh")
    output = run(*arguments, "--levels", 0, cwd=tmp_path).stdout
    assert "Wrote" in output or "expected" in output


def test_the_benchmarks_contenders_reach_the_same_error():
    names = "iidg", "one-mesh", "recipe"
    errors = [json.loads(run("benchmarks/contender.py", n, 1).stdout)["error"] for n in names]
    assert errors == pytest.approx([errors[0]] * 3, rel=1e-5)


def test_taylor_hood_reaches_about_the_error_of_a_flow():
    jobs = (run("benchmarks/taylor_hood.py", 2, f"{n}:2:6:1", "--job") for n in ("hood", "qodg"))
    theirs, ours = (json.loads(job.stdout)["error"] for job in jobs)
    assert 0.6 * theirs < ours < theirs


def test_creating_and_dropping_problems_leaks_nothing():
    assert "after 30 cycles" in run("benchmarks/cycles.py", 30, ranks=2).stdout

"""Reading MED files."""

import shutil

import pytest
from helpers import run
from mesh_files import FILES, assert_groups, perimeter, warns, written

import dolfinx_qodg as qodg


def edited(folder, statements):
    """A copy of bar.med that h5py has changed, in a process of its own."""

    def write(path):
        shutil.copy(FILES / "bar.med", path)
        start = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+')"
        step = "(step,) = file['ENS_MAA/bar'].values()"
        run("-c", f"{start}; {step}; {statements}; file.close()", path)

    return written(folder / "a.med", write)


def test_a_mesh_is_chosen_by_name(folder):
    path = edited(
        folder,
        "file.copy('ENS_MAA/bar', 'ENS_MAA/small'); step['NOE/COO'][:] = 2 * step['NOE/COO'][:]",
    )
    areas = [perimeter(qodg.read_mesh(path, name=name)) for name in ("small", "bar")]
    assert areas == pytest.approx([14, 56])
    domain = qodg.read_mesh(FILES / "two_meshes.med", name="other")
    assert_groups(domain, {"tête": 1, "whole bar": 3}, {"end": 1, "floor": 3})


@pytest.mark.parametrize("name", [None, "third"])
def test_the_refusal_lists_the_meshes(name):
    with pytest.raises(ValueError, match=r"\['bar', 'other'\].* as name="):
        qodg.read_mesh(FILES / "two_meshes.med", name=name)


def test_a_shell_beside_the_solids(folder):
    path = edited(folder, "step['MAI/TR6/NOD'][0] = step['MAI/T10/NOD'][-1]")
    with warns("left out.*1 of the type triangle6"):
        assert_groups(qodg.read_mesh(path), {"whole bar": 3}, {"floor": 3})


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ("step['NOE/COO'].attrs['NBR'] *= 3", "COO does not hold"),
        ("step['MAI/T10/NOD'].attrs['NBR'] = 0", "NOD does not hold"),
        ("del step['MAI/T10/FAM']; step['MAI/T10/FAM'] = [1]", "FAM does not hold"),
        ("del step['NOE/COO']; step.create_dataset('NOE/COO', 10**10, 'f8')", "announces"),
        ("step.create_dataset('NOE/A', 10**10, 'f8', compression='gzip')[0] = 1", "announces"),
    ],
)
def test_damaged_counts(statements, message, folder):
    with pytest.raises(ValueError, match=message):
        qodg.read_mesh(edited(folder, statements))


@pytest.mark.serial
def test_a_packed_array_may_be_larger_than_its_file(folder):
    path = edited(folder, "step.create_dataset('NOE/A', data=[1] * 10**5, compression='gzip')")
    assert perimeter(qodg.read_mesh(path)) == pytest.approx(14)

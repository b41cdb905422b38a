"""MATLAB files of every version, with sparse matrices and structs."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from matlab73 import save_mat73
from scipy import sparse

from torchlr.files import read_array, read_matrix
from torchlr.files.matlab import open_matlab

VALUES = np.triu(np.random.default_rng(0).normal(size=(3, 4)))
WRITTEN_BY_MATLAB = Path(scipy.io.matlab.__file__).parent / "tests" / "data"


@pytest.fixture(
    params=[scipy.io.savemat, partial(scipy.io.savemat, do_compression=True), save_mat73], ids=["6", "7", "7.3"]
)
def save(request, tmp_path):
    def save(**variables):
        request.param(tmp_path / "a.mat", variables)
        return tmp_path / "a.mat"

    return save


def dense(array):
    return array.toarray() if sparse.issparse(array) else array


def test_arrays_of_every_class(save):
    arrays = {"x": VALUES, "z": VALUES * (1 + 2j), "seen": VALUES > 0}
    arrays |= {f"sparse_{name}": sparse.csc_array(array) for name, array in arrays.items()}
    arrays |= {"single": VALUES.astype("f4"), "short": (9 * VALUES).astype("i2"), "cube": VALUES.reshape(2, 3, 2)}
    path = save(**arrays)
    for name, array in arrays.items():
        found = read_array(f"{path}:{name}")
        assert sparse.issparse(found) == sparse.issparse(array)
        np.testing.assert_array_equal(dense(found), dense(array))
    assert read_array(f"{path}:single").dtype == np.float32


def test_a_problem_of_the_suitesparse_collection(save):
    zeros = sparse.csc_array(([1.0], ([2], [0])), shape=(3, 4))
    problem = {"title": "text", "A": sparse.csc_array(VALUES), "Zeros": zeros, "id": 7, "aux": {"coord": VALUES.T}}
    path = save(Problem=problem)
    for source in (path, f"{path}:Problem", f"{path}:Problem.A"):
        found = read_matrix(source).values
        np.testing.assert_array_equal(found.toarray(), VALUES)
        assert found.nnz == np.count_nonzero(VALUES) + 1
    np.testing.assert_array_equal(read_matrix(f"{path}:Problem.aux").values, VALUES.T)


def test_fields_are_listed_and_a_plain_array_comes_first(save):
    with pytest.raises(ValueError, match=r"several arrays: s\.p, s\.q\. Choose one as .*a\.mat:s\.p$"):
        read_matrix(save(s={"p": VALUES, "q": VALUES}))
    np.testing.assert_array_equal(read_matrix(save(data=VALUES, s={"M": 2 * VALUES})).values, VALUES)


def test_data_kept_in_another_file_is_not_read(tmp_path):
    save_mat73(tmp_path / "a.mat", {})
    (tmp_path / "other").write_bytes(bytes(32))
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file.create_dataset("M", (2, 2), "f8", external=[(tmp_path / "other", 0, 32)])
        file["M"].attrs["MATLAB_class"] = np.bytes_("double")
    with pytest.raises(ValueError, match="does not hold all of /M"):
        read_matrix(tmp_path / "a.mat")


@pytest.mark.skipif(not WRITTEN_BY_MATLAB.is_dir(), reason="SciPy was installed without its test files")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_files_written_by_matlab_agree_with_scipy():
    compared = 0
    for kind in ("test3dmatrix", "testcomplex", "testmatrix", "testmulti", "testsparse", "teststruct", "logical_sp"):
        for path in WRITTEN_BY_MATLAB.glob(f"{kind}*.mat"):
            with open_matlab(path) as variables:
                arrays = {name: variable.read() for name, variable in variables.items()}
            for name, array in arrays.items():
                top, *fields = name.split(".")
                expected = scipy.io.loadmat(path)[top]
                for field in fields:
                    expected = expected[field][0, 0]
                np.testing.assert_array_equal(dense(array), dense(expected))
                compared += 1
    assert compared > 40
    found = read_array(WRITTEN_BY_MATLAB / "testhdf5_7.4_GLNX86.mat")
    np.testing.assert_allclose(found, np.pi / 4 * np.arange(9)[None])


def test_complex_integers_of_version_7_3(tmp_path):
    save_mat73(tmp_path / "a.mat", {})
    with h5py.File(tmp_path / "a.mat", "a") as file:
        file["iq"] = np.rec.fromarrays([[[1], [-3]], [[2], [2**30 + 1]]], names="real,imag", formats="i4,i4")
        file["iq"].attrs["MATLAB_class"] = np.bytes_("int32")
    assert read_array(tmp_path / "a.mat").tolist() == [[1 + 2j, -3 + (2**30 + 1) * 1j]]

"""Any damage to a valid file gives data or an error that names the file. FUZZ_TRIALS=5000 looks harder."""

import io
import os
import random
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
from matlab73 import save_mat73
from scipy import sparse

from torchlr.files import read_matrix, read_series

pytestmark = pytest.mark.filterwarnings("ignore")

TRIALS = int(os.environ.get("FUZZ_TRIALS", "40"))
X = np.arange(1, 17).reshape(4, 4) / 4
SPARSE = sparse.csc_array(np.triu(X))
TABLE = pd.DataFrame(X, pd.Index(list("wxyz"), name="name"), list("abcd")).mask(X == 2)
SERIES = pd.DataFrame({"level": X.ravel()}, pd.date_range("2024-01-25", periods=16, name="day"))
TRIPLETS = TABLE.stack().dropna().rename_axis(["user", "item"]).rename("rating")
STRUCT = {"Problem": {"name": "x", "A": SPARSE, "b": 1j * X}}
FILES = {
    "table.csv": TABLE.to_csv,
    "table.tsv.gz": lambda path: TABLE.to_csv(path, sep="\t"),
    "spaces.txt": lambda path: np.savetxt(path, X, "%g"),
    "triplets.csv": lambda path: TRIPLETS.to_csv(path, sep=";", decimal=","),
    "series.csv": SERIES.to_csv,
    "series by number.csv": SERIES.reset_index(drop=True).rename_axis("t").to_csv,
    "table.xlsx": TABLE.to_excel,
    "series.xlsx": SERIES.to_excel,
    "table.parquet": TABLE.to_parquet,
    "series.parquet": SERIES.to_parquet,
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, SPARSE),
    "symmetric.mtx": lambda path: scipy.io.mmwrite(path, X + X.T),
    "dense.npy": lambda path: np.save(path, X),
    "sparse.npz": lambda path: sparse.save_npz(path, SPARSE),
    "version4.mat": lambda path: scipy.io.savemat(path, {"M": SPARSE, "x": X}, format="4"),
    "version6.mat": lambda path: scipy.io.savemat(path, STRUCT),
    "version7.mat": lambda path: scipy.io.savemat(path, STRUCT, do_compression=True),
    "version73.mat": lambda path: save_mat73(path, STRUCT),
}
INSERTS = [*(bytes([char]) for char in b'\0\n\r\t ",;.-e09:/#%\xff'), b"9" * 20, b"1e999", b"nan", b"1j", b"\xc2\xb2"]


def damaged(data, rng):
    if data.startswith(b"PK\x03\x04") and rng.random() < 0.7:  # or the checksums would catch everything
        packed = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(packed, "w") as archive:
            chosen = rng.choice([name for name in source.namelist() if "theme" not in name and "docProps" not in name])
            for name in source.namelist():
                archive.writestr(name, damaged(source.read(name), rng) if name == chosen else source.read(name))
        return packed.getvalue()
    for _ in range(rng.choice((1, 1, 2, 5))):
        at, span = rng.randrange(len(data) + 1), rng.choice((1, 4, 20))
        head, tail, insert = data[:at], data[at:], rng.choice(INSERTS)
        overwritten = head + rng.randbytes(1) + tail[1:], head + insert + tail[len(insert) :]
        data = rng.choice(
            [*overwritten, *overwritten, head, head + tail[span:], head + insert + tail, head + tail[:span] + tail]
        )
    return data


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file_gives_data_or_a_clear_error(tmp_path, name):
    path, read = tmp_path / name, read_series if name.startswith("series") else read_matrix
    FILES[name](path)
    whole = path.read_bytes()
    assert read(path).values.shape in ((4, 4), (1, 16))
    for seed in range(TRIALS):
        path.write_bytes(damaged(whole, random.Random(seed)))
        try:
            assert read(path).values.ndim == 2
        except ValueError as error:
            assert name in str(error), f"seed {seed}"

"""Parquet files from pandas and Polars, and as they are written."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from torchlr.files import ReadOptions, read_matrix, read_series, write_matrix, write_series

nan = np.nan
FRAME = pd.DataFrame({"city": ["007", "NA", "Oslo"], "a": [1.0, nan, 3], "b": [2.0, 4, nan]})
SAVED = {
    "column": lambda path: FRAME.to_parquet(path),
    "index": lambda path: FRAME.set_index("city").to_parquet(path),
    "unnamed index": lambda path: FRAME.set_index("city").rename_axis(None).to_parquet(path),
    "nullable": lambda path: FRAME.astype({"city": "category", "a": "UInt8", "b": "float32[pyarrow]"}).to_parquet(path),
    "decimals": lambda path: pl.from_pandas(FRAME).cast({"a": pl.Decimal(9, 2)}).write_parquet(path),
    "folder": lambda path: [path.mkdir(), *(FRAME[k : k + 2].to_parquet(path / f"{k}.parquet") for k in (0, 2))],
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_table(tmp_path, way):
    SAVED[way](tmp_path / "a.parquet")
    table = read_matrix(tmp_path / "a.parquet")
    np.testing.assert_array_equal(table.values, [[1, 2], [nan, 4], [3, nan]])
    assert (table.row_labels, table.col_labels) == (["007", "NA", "Oslo"], ["a", "b"])


def test_a_table_is_written_with_its_types(tmp_path):
    FRAME.to_parquet(tmp_path / "a.parquet")
    table = read_matrix(tmp_path / "a.parquet")
    write_matrix(tmp_path / "out.parquet", table.values, table)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), FRAME)


def test_triplets_and_the_row_of_a_bad_cell(tmp_path):
    frame = pd.DataFrame({"user": [10, 10, 9], "item": ["x", "y", "x"], "rating": [1.5, np.inf, 0]})
    frame.to_parquet(tmp_path / "a.parquet")
    with pytest.raises(ValueError, match="row 2, column 'rating'"):
        read_matrix(tmp_path / "a.parquet")
    matrix = read_matrix(tmp_path / "a.parquet", ReadOptions(missing=("inf",)))
    assert (matrix.row_labels, matrix.values.row.tolist(), matrix.values.data.tolist()) == (
        ["9", "10"],
        [1, 0],
        [1.5, 0],
    )


@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_times_are_real_in_and_out(tmp_path, zone):
    times = pd.date_range("2024-03-31", periods=4, freq="h", tz=zone, name="when")
    pd.DataFrame({"x": [5.0, 3, 4]}, times[[0, 1, 3]]).to_parquet(tmp_path / "a.parquet")
    write_series(tmp_path / "out.parquet", read_series(tmp_path / "a.parquet"))
    written = pd.read_parquet(tmp_path / "out.parquet")
    assert written["when"].tolist() == times.tolist()
    np.testing.assert_array_equal(written["x"], [5, 3, nan, 4])


def test_a_column_of_lists_is_named(tmp_path):
    FRAME.assign(tags=[[1], [], [2]]).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(ValueError, match="'tags' holds lists"):
        read_matrix(tmp_path / "a.parquet")


def test_only_the_folders_inside_a_data_set_are_columns(tmp_path):
    (folder := tmp_path / "seed=3").mkdir()
    table = pd.DataFrame({"a": [1.5, 2.5], "b": [3.5, 4.5], "year": [2023, 2024]})
    table.to_parquet(folder / "one.parquet")
    table.to_parquet(folder / "many.parquet", partition_cols=["year"])
    for name in ("one", "many"):
        assert read_matrix(folder / f"{name}.parquet").values.tolist() == table.to_numpy().tolist()

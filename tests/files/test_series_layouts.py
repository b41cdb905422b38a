"""Times, headers and long layouts of the series files that people have."""

import numpy as np
import pandas as pd
import pytest

from torchlr.files import ReadOptions, read_matrix, read_series, write_series

pytestmark = pytest.mark.filterwarnings("ignore::torchlr.files.FileNote")

HOURS = pd.date_range("2024-03-13 18:00", periods=60, freq="h")


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "data.csv").write_text(text)
        return tmp_path / "data.csv"

    return saved


@pytest.mark.parametrize("clock", [",%H.%M.%S", ",%H.%M", ",%H", ",%H%M", ",%Hh%M", ",%I:%M %p", " %H.%M.%S,x"])
def test_a_time_of_day_beside_the_date(clock, saved):
    text = "".join(f"{hour:%d/%m/%Y}{hour.strftime(clock)},{k}\n" for k, hour in enumerate(HOURS))
    series = read_series(saved("Date,Time,T\n" + text))
    assert series.names == ["T"] and series.values.tolist() == [list(range(60))]
    assert (series.times() == HOURS).all()


def test_hours_from_1_to_24(saved):
    text = "".join(f"2024-03-{day},{hour},{hour}\n" for day in (13, 14) for hour in range(1, 25))
    assert (
        read_series(saved("date,hour,load\n" + text)).times() == pd.date_range("2024-03-13 01:00", periods=48, freq="h")
    ).all()


@pytest.mark.parametrize(("row", "year"), [(9, 2204), (9, 4024), (0, 1924), (58, 2025)])
def test_a_mistyped_year_is_refused_by_its_line(row, year, saved):
    days = [
        f"{year if k == row else 2024}{day:-%m-%d},{k}\n" for k, day in enumerate(pd.date_range("2024", periods=60))
    ]
    with pytest.raises(ValueError, match=f"line {row + 2}: this time lies .* steps from the others"):
        read_series(saved("date,x\n" + "".join(days)))


def test_trading_days_have_gaps_on_holidays_alone(saved):
    days = pd.bdate_range("2024-01-02", periods=70)
    path = saved(pd.Series(1.5, days[:60].delete([9, 34]), name="close").to_csv())
    series = read_series(path)
    assert np.flatnonzero(np.isnan(series.values)).tolist() == [9, 34]
    assert (series.axis.times(np.arange(70)) == days).all()
    assert read_series(path, ReadOptions(step="1d")).values.shape == (1, 84)


@pytest.mark.parametrize("index_name", ["Date", None])
@pytest.mark.parametrize(
    ("levels", "names"),
    [
        ([["Close", "High"], ["A", "B"]], ["Close A", "Close B", "High A", "High B"]),
        ([["7203", "6758"], ["Close", "High"]], ["7203 Close", "7203 High", "6758 Close", "6758 High"]),
    ],
)
def test_several_lines_name_the_columns(levels, names, index_name, saved, rng):
    columns = pd.MultiIndex.from_product(levels, names=["Price", "Ticker"])
    frame = pd.DataFrame(rng.random((9, 4)), HOURS[:9].rename(index_name), columns)
    series = read_series(saved(frame.to_csv()))
    assert series.names == names and (series.values == frame.T).all(axis=None)


def test_a_line_that_is_the_same_for_all_columns_is_no_part_of_their_names(saved):
    series = read_series(saved("Price,Close,High\nTicker,XYZ,XYZ\nDate,,\n2024-01-02,1,2\n2024-01-03,3,4\n"))
    assert series.names == ["Close", "High"] and series.axis.name == "Date"


@pytest.mark.parametrize("top", ["", "user::item::rating::time\n"])
def test_double_colons_part_any_cells(top, saved):
    text = "".join(f"u-{u}::{i}::{u * i / 2}::{978300000 + u}\n" for u in (1, 2, 3) for i in (1, 2))
    matrix = read_matrix(saved(top + text), ReadOptions(layout="triplets"))
    assert matrix.values.toarray().tolist() == [[0.5, 1], [1, 2], [1.5, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "unique_id,ds,y\n7,2024-01-01,1\n7,2024-02-01,2\n7,2024-03-01,3\n9,2024-02-01,5\n9,2024-03-01,6\n",
        "store,item,day,sold\na,x,1,1\na,x,2,2\na,x,3,3\na,y,2,5\na,y,3,6\n",
    ],
)
def test_a_long_file_is_read_and_written_as_it_stands(text, saved, tmp_path):
    series = read_series(saved(text))
    np.testing.assert_array_equal(series.values, [[1, 2, 3], [np.nan, 5, 6]])
    write_series(tmp_path / "out.csv", series)
    assert (tmp_path / "out.csv").read_text() == text
    with pytest.raises(ValueError, match=r"line 7: .* has this time twice"):
        read_series(saved(text + text.splitlines()[-1]))

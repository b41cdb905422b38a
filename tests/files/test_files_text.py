"""Delimited files as people save them give the values of clean ones, or a message that names the cure."""

import gzip

import numpy as np
import pytest

from torchlr.files import FileNote, ReadOptions, read_matrix, read_series

pytestmark = pytest.mark.filterwarnings("ignore::torchlr.files.FileNote")
nan = np.nan

TABLE = "city,Jan,Feb,Mar\nZürich,1.5,,1234.5\nSão Paulo,3,4.25,-2\nOslo,,7,0.5\n"
TRIPLETS = "who,what,mark\nann,Amélie,4.5\nann,Up,1234.5\nbob,Up,-2\nZoë,Amélie,3\n"
SERIES = "date,level\n2024-01-27,1.5\n2024-02-03,\n2024-02-10,1234.5\n2024-02-24,-2\n2024-03-02,3\n"


def semicolons(text):
    return text.replace(",", ";").replace(".", ",")


def below_header(text, line):
    return text.replace("\n", f"\n{line}\n", 1)


SAVED = {
    "clean": lambda t: t,
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf16": lambda t: t.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": lambda t: t.encode("utf-16-be"),
    "cp1252": lambda t: t.encode("cp1252"),
    "decomposed": lambda t: t.replace("é", "e\u0301", 1).replace("ü", "u\u0308"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "decimal comma": semicolons,
    "thousands points": lambda t: semicolons(t).replace("1234", "1.234"),
    "thousands commas": lambda t: t.replace("1234.5", '"1,234.5"'),
    "brackets": lambda t: t.replace(",-2", ",(2)"),
    "minus sign": lambda t: t.replace(",-2", ",\u22122"),
    "sep line": lambda t: "sep=|\n" + t.replace(",", "|"),
    "title": lambda t: "Survey of 2024, final\n\n" + t,
    "comments": lambda t: "# Exported: 2023-05-25\n# Source: here\n" + t,
    "units": lambda t: below_header(t, ",(m)"),
    "empty rows": lambda t: below_header(t, "  \n,") + ",\n\n",
    "totals": lambda t: t + "Total,99\n",
    "footnote": lambda t: t + "\nSource: the survey\n",
    "spaces": lambda t: t.replace(",", " , "),
    "trailing separator": lambda t: t.replace("\n", ",\n"),
    "remarks": lambda t: t.replace("\n", ",checked\n").replace("checked", "Remarks", 1),
    "spelled holes": lambda t: t.replace(",,", ",#N/A,").replace(",\n", ",n/a\n"),
}


@pytest.fixture
def save(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def entries(matrix):
    coo = matrix.values
    return [(matrix.row_labels[i], matrix.col_labels[j], v) for i, j, v in zip(*coo.coords, coo.data, strict=True)]


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_values(save, way):
    table = read_matrix(save(SAVED[way](TABLE)))
    np.testing.assert_array_equal(table.values, [[1.5, nan, 1234.5], [3, 4.25, -2], [nan, 7, 0.5]])
    assert (table.row_labels, table.col_labels) == (["Zürich", "São Paulo", "Oslo"], ["Jan", "Feb", "Mar"])

    triplets = entries(read_matrix(save(SAVED[way](TRIPLETS))))
    assert triplets == [
        ("ann", "Amélie", 4.5),
        ("ann", "Up", 1234.5),
        ("bob", "Up", -2),
        ("Zoë", "Amélie", 3),
    ]

    series = read_series(save(SAVED[way](SERIES)))
    np.testing.assert_array_equal(series.values, [[1.5, nan, 1234.5, nan, -2, 3]])
    assert series.axis.labels(series.times()[[0, 3]]) == ["2024-01-27", "2024-02-17"]


@pytest.mark.parametrize(
    ("text", "values", "rows", "cols"),
    [
        ("1,2,3,4\n2,4,,8\n3,,9,12\n", [[1, 2, 3, 4], [2, 4, nan, 8], [3, nan, 9, 12]], None, None),
        (",2,3\n2,4,6\n3,6,\n", [[nan, 2, 3], [2, 4, 6], [3, 6, nan]], None, None),
        ("1.5,2,\n,,\n3,4,5\n", [[1.5, 2, nan], [nan] * 3, [3, 4, 5]], None, None),
        ("nan nan\n  1.5   2\n3 nan\n", [[nan, nan], [1.5, 2], [3, nan]], None, None),
        ("# a b\n1.5 2\n3 nan\n", [[1.5, 2], [3, nan]], None, ["a", "b"]),
        (",0,1\n0,1.5,\n1,3,4\n", [[1.5, nan], [3, 4]], ["0", "1"], ["0", "1"]),
        ("0,1,2,3\n5,1.5,,2\n1,3,4,0\n", [[5, 1.5, nan, 2], [1, 3, 4, 0]], None, ["0", "1", "2", "3"]),
        ('"a" "b"\n"x" 1.5 NA\n"y" 3 4\n', [[1.5, nan], [3, 4]], ["x", "y"], ["a", "b"]),
        ("land,2001,2002\nNA,1,\n=x,3,4\n", [[1, nan], [3, 4]], ["NA", "=x"], ["2001", "2002"]),
        ("GDP,in $\nland,2001,2002\nA,1,\nB,3,4\n", [[1, nan], [3, 4]], ["A", "B"], ["2001", "2002"]),
        ("id,a,b\n007,,\n7,3,4\n8,1,2\n", [[nan, nan], [3, 4], [1, 2]], ["007", "7", "8"], ["a", "b"]),
        ("k,a,b\nx,,\ny,3,4\nz,,\n", [[nan, nan], [3, 4], [nan, nan]], ["x", "y", "z"], ["a", "b"]),
        ("k,a,b,c\nx,1\ny,3,4,5\nz,1,2,3\n", [[1, nan, nan], [3, 4, 5], [1, 2, 3]], list("xyz"), list("abc")),
        ("x,1.5,2,0\ny,3,,4\n", [[1.5, 2, 0], [3, nan, 4]], ["x", "y"], None),
        ("a,b,Total\n1.5,,1.5\n3,4,7\n", [[1.5, nan], [3, 4]], None, ["a", "b"]),
        ("k,a,b\nx,5%,$2\ny,,-$1.50\n", [[0.05, 2], [nan, -1.5]], ["x", "y"], ["a", "b"]),
        ("1+2j,(3-1j)\n,2i\n", [[1 + 2j, 3 - 1j], [nan, 2j]], None, None),
        ("k;a;b\nx;1.234;2,5\ny;5.678;\n", [[1234, 2.5], [5678, nan]], ["x", "y"], ["a", "b"]),
    ],
)
def test_tables(save, text, values, rows, cols):
    table = read_matrix(save(text))
    np.testing.assert_array_equal(table.values, values)
    assert (table.row_labels, table.col_labels) == (rows, cols)


@pytest.mark.parametrize(
    "text",
    [
        "10,1,1.5\n10,2,2\n9,1,3\n",
        "10 1 1.5\n10 2 2\n9 1 3\n",
        "10::1::1.5\n10::2::2\n9::1::3\n",
        "10.0,1.0,1.5\n10.0,2.0,2\n9.0,1.0,3\n",
        "10,1,1.5\n,,\n10,2,2\n9,1,3\n",
        "rating,movieId,userId,timestamp\n1.5,1,10,77\n2,2,10,78\n3,1,9,79\n",
        ",row,col,x\n0,10,1,1.5\n1,10,2,2\n2,9,1,3\n",
    ],
)
def test_whole_number_labels_are_in_order_of_size(save, text):
    matrix = read_matrix(save(text))
    assert entries(matrix) == [("10", "1", 1.5), ("10", "2", 2), ("9", "1", 3)]
    assert matrix.row_labels == ["9", "10"]


def test_triplets_keep_zeros_repeats_and_odd_labels(save):
    lines = [f"{i},{i % 7},1" for i in range(1000)] + ["007,1,0", "007,1,2", "99999999999999999999999,NA,5"]
    matrix = read_matrix(save("row,col,value\n" + "\n".join(lines)))
    assert entries(matrix)[-3:] == [("007", "1", 0), ("007", "1", 2), ("99999999999999999999999", "NA", 5)]
    assert matrix.values.shape == (1002, 8)
    assert read_matrix(save("row,col,value\n" + "\n".join(lines[:-1]))).values.shape == (1001, 7)


def test_a_long_label_far_down_the_file_is_not_cut(save):
    long = "é" * 40
    matrix = read_matrix(save("row,col,value\n" + "a,b,1\n" * 500 + f"{long}1,b,2\n{long}2,b,3\n"))
    assert matrix.row_labels == ["a", long + "1", long + "2"]


def test_codes_that_are_mostly_digits_are_labels(save):
    matrix = read_matrix(save("a,b,c\n1,0345,1.5\n1,0346,2\n2,0345,3\n2,034X,1\n"))
    assert matrix.col_labels == ["0345", "0346", "034X"]


def test_long_numbers_are_read_exactly(save):
    values = np.random.default_rng(0).normal(size=(50, 4))
    text = "\n".join(",".join(map(repr, row)) for row in values.tolist())
    np.testing.assert_array_equal(read_matrix(save(gzip.compress(text.encode()), "a.csv.gz")).values, values)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ("31/01/2024|01/02/2024|03/02/2024", "2024-02-02"),
        ("1/31/2024|2/1/2024|2/3/2024", "2024-02-02"),
        ("01.02.2024|02.02.2024|04.02.2024", "2024-02-03"),
        ("31 Jan 2024|1 Feb 2024|3 Feb 2024", "2024-02-02"),
        ('"Jan 31, 2024"|"Feb 1, 2024"|"Feb 3, 2024"', "2024-02-02"),
        ("31-Dec-99|01-Jan-00|03-Jan-00", "2000-01-02"),
        ("20240131|20240201|20240203", "2024-02-02"),
        ("2023-12-31|2024-01-31|2024-03-31", "2024-02-29"),
        ("2023-11|2023-12|2024-02", "2024-01-01"),
        ("Nov-23|Dec-23|Feb-24", "2024-01-01"),
        ("45322|45323|45325", "2024-02-02"),
        ("2023Q3|2023Q4|2024Q2", "2024-01-01"),
        ("2020-01-01|2021-01-01|2023-01-01", "2022-01-01"),
        ("2024-03-31T00:00+01:00|2024-03-31T01:00+01:00|2024-03-31T04:00+02:00", "2024-03-31T01:00:00Z"),
        ("1/31/2024 11:00 AM|1/31/2024 12:00 PM|1/31/2024 2:00 PM", "2024-01-31T13:00:00"),
        ("23:00|23:30|00:30", "1970-01-02"),
        ("0.1|0.2|0.4", "0.3"),
        ("0|0.333|1", "0.666"),
        ("1700000000|1700000060|1700000180", "1700000120"),
    ],
)
def test_absent_times_are_gaps(save, times, expected):
    lines = [f"{time},{value}" for time, value in zip(times.split("|"), (5, 3, 4), strict=True)]
    series = read_series(save("date,x\n" + "\n".join(lines)))
    np.testing.assert_array_equal(series.values, [[5, 3, nan, 4]])
    assert series.axis.labels(series.times()[[2]]) == [expected]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1.5\n\n3\nNaN\n", [[1.5, nan, 3, nan]]),
        ('x\n""\n1.5\n3\n""\n', [[nan, 1.5, 3, nan]]),
        ("My data\n\nx\n1,5\n2\n3,25\n", [[1.5, 2, 3.25]]),
        ("1.5,2,,4,1\n", [[1.5, 2, nan, 4, 1]]),
        ("a,b\n3,1\n,\n2,4\n5,0\n", [[3, nan, 2, 5], [1, nan, 4, 0]]),
        ("t,im,re\n0,1,2\n1,,\n2,3,4\n", [[2 + 1j, nan, 4 + 3j]]),
        (",0\n2024-01-01,5\n2024-01-02,3\n", [[5, 3]]),
        ("0,5\n2,3\n6,4\n", [[5, 3, nan, 4]]),
        ("x,date\n4,2024-01-04\n3,2024-01-02\n5,2024-01-01\n", [[5, 3, nan, 4]]),
        ("year,month,x\n2023,11,5\n2023,12,3\n2024,2,4\n", [[5, 3, nan, 4]]),
        ("day,clock,x\n2024-01-01,22:00,5\n2024-01-01,23:00,3\n2024-01-02,01:00,4\n", [[5, 3, nan, 4]]),
        ("Station,1234\ndate,x\n2024-01-01,5\n2024-01-02,3\n2024-01-03,4\n", [[5, 3, 4]]),
    ],
)
def test_series(save, text, values):
    np.testing.assert_array_equal(read_series(save(text)).values, values)


def test_sparse_and_jittered_times_land_on_their_samples(save):
    rng = np.random.default_rng(0)
    sparse = np.sort(rng.choice(100_000, 200, replace=False))
    dense = np.delete(np.arange(3000), np.arange(500, 600))
    for samples, times in (
        (sparse, sparse),
        (dense, np.round(dense / 3 + rng.uniform(-0.01, 0.01, 2900), 3)),
    ):
        series = read_series(save("t,x\n" + "".join(f"{time},1\n" for time in times)))
        np.testing.assert_array_equal(np.flatnonzero(series.values[0] == 1), samples - samples[0])


@pytest.mark.parametrize(
    ("read", "text", "message", "options", "shape"),
    [
        (read_matrix, "1,1,5\n1,2,3\n2,1,4\n", "line 1.*--layout", {"layout": "triplets"}, (2, 2)),
        (read_matrix, "1,1,5\n1,2,3\n2,1,4\n", "line 1.*--layout", {"layout": "table"}, (3, 3)),
        (read_matrix, "1,1,5,88\n1,2,3,89\n2,1,4,90\n", "--layout", {"layout": "triplets"}, (2, 2)),
        (read_matrix, "k,10,20,30\nx,5,,1\ny,3,1,2\n", "line 1.*--header", {"header": True}, (2, 3)),
        (read_matrix, "a;b\n1.234;5\n2;\n", "line 2.*'1.234'.*--decimal", {"decimal": ","}, (2, 2)),
        (
            read_matrix,
            "a,b\n1.5,2\n\n3,err\n4,5\n",
            "line 4.*'b'.*--missing 'err'",
            {"missing": ("err",)},
            (3, 2),
        ),
        (read_matrix, "a,b\n1.5,inf\n3,4\n", "line 2.*--missing inf", {"missing": ("inf",)}, (2, 2)),
        (
            read_matrix,
            "k,a,b\nШлюз,1,2\n".encode("cp1251"),
            "line 2.*--encoding",
            {"encoding": "cp1251"},
            (1, 2),
        ),
        (
            read_series,
            "d,x\n01/01/2024,1\n01/02/2024,2\n01/04/2024,3\n",
            "line 3.*--dates",
            {"dates": "dmy"},
            (1, 4),
        ),
        (read_series, "t,x\n0,1\n1,2\n2,3\n3.4,4\n4.4,5\n", "line 5.*uneven.*--step", {"step": "1"}, (1, 5)),
        (read_series, "t,x\n0,1\n1,2\n2,3\n3.4,4\n", "--time none", {"time": "none"}, (1, 4)),
        (
            read_series,
            "d,x\n2024-01-01,1\n2024-01-02,2\n2024-01-02,4\n",
            "line 4.*line 3",
            {"step": "1d"},
            (1, 2),
        ),
        (read_series, "5,1\n3,25\n4,5\n", "--decimal", {"decimal": ","}, (1, 3)),
    ],
)
def test_an_ambiguous_file_names_the_line_and_the_flag_that_settles_it(save, read, text, message, options, shape):
    with pytest.raises(ValueError, match=message):
        read(save(text))
    assert read(save(text), ReadOptions(**options)).values.shape == shape


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_matrix, "", "is empty"),
        (read_matrix, "a,b\n", "no data"),
        (read_matrix, b"PK\x03\x04...", "save the sheet as CSV"),
        (read_matrix, bytes(range(256)) * 4, "not text"),
        (read_matrix, "a,b\n1,2\n3,4,5\n6,7\n8,9\n", "line 3: 3 cells"),
        (read_matrix, "a,b\n" + "1.5,2\n" * 500 + "3,4,5\n", "line 502: 3 cells"),
        (read_matrix, "1.5 2 3\n4 5\n6 7 8\n9 1 2\n", "line 2: 2 cells"),
        (read_matrix, 'k,a,b\nx,1,2\ny,1,2\nz,1,2\n"w,3,4\nv,5,6\n', "line 5"),
        (read_matrix, "a;b\n1,5;2.5\n3;4\n", "line 2.*decimal mark"),
        (read_matrix, "u,m,r\nann,Up,good\nann,It,2\nbob,Up,3\nbob,It,3\n", "line 2.*'good'"),
        (read_matrix, "k,a,b,c\nx,1,-,2\ny,1,q,2\nz,3,1,4\nw,3,5,4\n", "line 3"),
        (read_series, "t,x\n0,1\n1,2\n2,3\n1000000000000,4\n", "line 5.*over the limit"),
        (read_series, "d,x\n2024-01-30,1\n2024-01-31,2\n2024-02-31,3\n", "line 4.*not a date"),
        (read_series, "d,x\n13/01/2024,1\n01/14/2024,2\n", "line 3.*not a date"),
    ],
)
def test_a_broken_file_is_refused(save, read, text, message):
    with pytest.raises(ValueError, match=message):
        read(save(text))


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_matrix, SAVED["cp1252"](TABLE), "line 2.*Windows-1252"),
        (read_matrix, SAVED["title"](TABLE), "line 1: skipped"),
        (read_matrix, SAVED["totals"](TABLE), "line 5: skipped as totals"),
        (read_matrix, TRIPLETS + "ANN,Up,1\n", "line 6: 'ANN' and 'ann'"),
        (read_series, "1\n\n2\n", "line 2.*--empty-rows"),
    ],
)
def test_a_choice_is_never_silent(save, read, text, message):
    with pytest.warns(FileNote, match=message):
        read(save(text))

"""Workbooks as people save them, and as they are written."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchlr.files import FileNote, Matrix, ReadOptions, read_matrix, read_series, write_matrix, write_series

pytestmark = pytest.mark.filterwarnings("ignore::torchlr.files.FileNote")
nan = np.nan

TABLE = [["city", "Jan", "Feb", "Mar"], ["Zürich", 1.5, None, 1234.5], ['"X"', 3, 4.25, -2], ["Oslo", None, 7, 0.5]]
VALUES = [[1.5, nan, 1234.5], [3, 4.25, -2], [nan, 7, 0.5]]


def each(change):
    return [[change(cell) for cell in row] for row in TABLE]


def indented(rows):
    return [[None, None, *row] for row in rows]


SAVED = {
    "clean": TABLE,
    "title": [["Survey of 2024"], ["Made", datetime.date(2024, 5, 1)], [], *TABLE],
    "away from the corner": [[], [], *indented(TABLE)],
    "title to the left": [["Survey"], [], *indented(TABLE), [], ["Source: here"]],
    "grouped header": [[None, "Winter", None, "Spring"], *TABLE],
    "units": [TABLE[0], [None, "mm", "mm", "mm"], *TABLE[1:]],
    "totals": [*TABLE, ["Total", "=SUM(B2:B4)", "=SUM(C2:C4)", "=SUM(D2:D4)"]],
    "empty rows": [*TABLE[:2], [], *TABLE[2:]],
    "spacer column": [[*row[:2], None, *row[2:]] for row in TABLE],
    "remark at the side": [*TABLE[:2], [*TABLE[2], None, None, "check this"], TABLE[3]],
    "errors": each(lambda cell: "#N/A" if cell is None else cell),
    "numbers as text": each(lambda cell: cell and f" {cell}"),
    "some as text with a comma": each(lambda cell: "4,25" if cell == 4.25 else cell),
    "wrapped text": each(lambda cell: f"{cell}\n" if isinstance(cell, str) else cell),
}


@pytest.fixture
def save(tmp_path):
    def save(change=lambda book: None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        change(book)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_table(save, way):
    table = read_matrix(save(Data=SAVED[way]))
    np.testing.assert_array_equal(table.values, VALUES)
    assert (table.row_labels, table.col_labels) == (["Zürich", '"X"', "Oslo"], ["Jan", "Feb", "Mar"])


def test_the_sheet_with_the_data_is_found_or_named(save):
    other = [["k", "a", "b"], *(["x", 1.5, k] for k in range(9))]
    hide = lambda book: setattr(book["Old"], "sheet_state", "hidden")  # noqa: E731
    path = save(hide, Cover=[["Report"], ["Year", 2024]], Old=other, Data=TABLE, More=other)
    with pytest.warns(FileNote, match="read the sheet 'Data', and not 'Cover', 'More'"):
        np.testing.assert_array_equal(read_matrix(path).values, VALUES)
    assert [read_matrix(f"{path}:{name}").values.shape for name in ("more", "Old", "3")] == [(9, 2), (9, 2), (3, 3)]
    with pytest.raises(ValueError, match="no sheet 'Sales', only Cover, Old, Data, More"):
        read_matrix(f"{path}:Sales")


def test_a_bad_cell_is_named_by_its_sheet_and_row(save):
    with pytest.raises(ValueError, match=r"book\.xlsx:Data, line 7, column 'Feb': 'lost'"):
        read_matrix(save(Data=[[], [], *TABLE, ["Rome", 1, "lost", 3]]))


def test_a_formula_gives_its_result_and_is_never_a_silent_hole(save, tmp_path):
    path = save(Data=[*TABLE, ["Rome", 1, "=B5*2", '=IF(B5,"")']])
    with pytest.warns(FileNote, match="never to have been calculated"), pytest.raises(ValueError, match=r"=B5\*2"):
        read_matrix(path)
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "done.xlsx", "w") as done:
        for name in source.namelist():
            text = source.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
            done.writestr(name, text.replace(b"<v />", b"<v>2</v>", 1).replace(b'r="D5"', b'r="D5" t="str"'))
    np.testing.assert_array_equal(read_matrix(tmp_path / "done.xlsx").values[-1], [1, 2, nan])


def test_text_that_may_have_either_mark_needs_the_flag(save):
    path = save(Data=each(lambda cell: "4,250" if cell == 4.25 else cell))
    with pytest.raises(ValueError, match=r"line 3.*--decimal"):
        read_matrix(path)
    np.testing.assert_array_equal(read_matrix(path, ReadOptions(decimal=",")).values, VALUES)


def test_a_label_merged_down_names_each_of_its_rows(tmp_path):
    frame = pd.DataFrame({"user": [7, 7, 9], "item": ["a", "b", "a"], "rating": [1.5, 2, 3]})
    frame.set_index(["user", "item"]).to_excel(tmp_path / "a.xlsx")
    matrix = read_matrix(tmp_path / "a.xlsx")
    assert (matrix.row_labels, matrix.values.toarray().tolist()) == (["7", "9"], [[1.5, 2], [3, 0]])


def test_a_stray_cell_in_the_far_corner_is_refused(save):
    with pytest.raises(ValueError, match="far from the table"):
        read_matrix(save(lambda book: book["Data"].cell(5000, 16000, 1.0), Data=TABLE))


@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
@pytest.mark.parametrize("hours", [6, 24])
def test_dates_are_real_cells_in_and_out(save, tmp_path, epoch, hours):
    times = [datetime.datetime(2024, 2, 1) + datetime.timedelta(hours=hours * k) for k in range(4)]
    rows = [["when", "level"], [times[0], 5], [times[1], 3], [times[3], 4]]
    series = read_series(save(lambda book: setattr(book, "epoch", epoch), Data=rows))
    write_series(tmp_path / "out.xlsx", series)
    written = list(openpyxl.load_workbook(tmp_path / "out.xlsx").active.values)
    assert written == [("when", "level"), *zip(times, [5, 3, None, 4], strict=True)]


def test_labels_stay_text(tmp_path):
    labels = ["=1+1", "007", "#N/A", "a\r=2+2\x01"]
    extras = [(2, "year", ["1", "2", "", "4"])]
    write_matrix(tmp_path / "out.xlsx", np.ones((4, 1)), Matrix(np.ones((4, 1)), labels, ["=x"], "k", extras))
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert {cell.data_type for cell in (*sheet["A"], *sheet[1])} == {"s"}
    assert [cell.value for cell in sheet["C"]] == ["year", 1, 2, None, 4]
    assert read_matrix(tmp_path / "out.xlsx").row_labels == ["=1+1", "007", "#N/A", "a =2+2"]


def test_a_table_wider_than_a_sheet_is_refused(tmp_path):
    with pytest.raises(ValueError, match="do not fit on a sheet"):
        write_matrix(tmp_path / "out.xlsx", np.ones((1, 20000)), Matrix(np.ones((1, 20000))))

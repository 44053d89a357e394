"""Cells such as <0.05 are read as limits, and never fitted as measurements."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mltorch
from mltorch import io
from tests.written import reader

TEXT = "sample,a,b,c\nx,<0.05,2.5,3\ny,4.5,<0.1,>1000\nz,7,8.125,0.5\n"
VALUES = np.array([[0.05, 2.5, 3], [4.5, 0.1, 1000], [7, 8.125, 0.5]])
SIDES = np.array([[-1, 0, 0], [0, -1, 1], [0, 0, 0]])
BARE = "".join(line.partition(",")[2] + "\n" for line in TEXT.splitlines())

pytestmark = pytest.mark.filterwarnings("ignore:.*censored cell")


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def check(table, values=VALUES, sides=SIDES):
    assert_array_equal(table.values, values)
    assert_array_equal(table.limits[0], np.where(sides < 0, values, -np.inf))
    assert_array_equal(table.limits[1], np.where(sides > 0, values, np.inf))


@pytest.mark.parametrize("layout", [TEXT, BARE, BARE.partition("\n")[2]])
@pytest.mark.parametrize(("delimiter", "decimal"), [",.", ";,", "\t,", " .", " ,"])
@pytest.mark.parametrize(("below", "above"), ["<>", "≤≥", ("< ", "> "), ("<=", ">=")])
def test_every_spelling(read, layout, delimiter, decimal, below, above):
    changes = {",": delimiter, ".": decimal, "<": below, ">": above}
    with pytest.warns(UserWarning, match="3 censored cells, first <0.05 at row"):
        check(read(layout.translate(str.maketrans(changes))))


@pytest.mark.parametrize(
    ("content", "values", "sides"),
    [
        ("<0.5\n1.5\n< 0.5\n", [[0.5], [1.5], [0.5]], [[-1], [0], [-1]]),
        ("lead\n< 0,5\n1,5\n", [[0.5], [1.5]], [[-1], [0]]),
        ("a,b\n≤1,≤2\n≤1,3.5\n≤1,≤2\n", [[1, 2], [1, 3.5], [1, 2]], [[-1, -1], [-1, 0], [-1, -1]]),
        ("x,<1,<2\ny,<1,3\n", [[1, 2], [1, 3]], [[-1, -1], [-1, 0]]),
        ("a,b\n<\N{MINUS SIGN}2,>1e3\n0.5,1\n", [[-2, 1000], [0.5, 1]], [[-1, 1], [0, 0]]),
    ],
)
def test_limits_are_no_header_note_label_or_footer(read, content, values, sides):
    check(read(content), np.array(values), np.array(sides))


def test_names_that_look_like_limits_stay_names(read):
    table = read("age,<2.5,2.5-10,>10\n<18,1,5,2\n18-65,4,3,7\n>65,2,9,1\n", labels=True)
    assert table.labels == (["<18", "18-65", ">65"], ["<2.5", "2.5-10", ">10"])
    assert table.limits is None
    with pytest.warns(UserWarning, match="taken for names"):
        table = read("age,≤2.5,≤10\n≤18,1,5\n≤65,4,3\n")
    assert (table.labels, table.limits) == ((["≤18", "≤65"], ["≤2.5", "≤10"]), None)
    with pytest.raises(ValueError, match="header or data"):
        read("size,<2.5,4,10,>25\nx,1,5,2,8\ny,4,3,7,1\n")


@pytest.mark.parametrize(
    ("cell", "message"),
    [('">1,000"', "decimals or thousands"), ("<0.05 mg", "missing='<0.05 mg'"), ("<", "a limit")],
)
def test_doubtful_limits_are_refused(read, cell, message):
    with pytest.raises(ValueError, match=message):
        read(TEXT.replace(">1000", cell))


def test_markers_of_missing_values(read):
    gap = np.array([[np.nan, 1, 1], [1, 1, 1], [1, 1, 1]])
    check(read(TEXT, missing=["<0.05", 1000, 0.1]), VALUES * gap, np.nan_to_num(SIDES * gap))
    assert read(TEXT, missing=["<0.05", "<0.1", ">1000"]).limits is None


def test_limits_move_with_their_cells(read, tmp_path):
    check(read(TEXT, transpose=True), VALUES.T, SIDES.T)
    falling = TEXT.replace("a,b,c", "420,410,400")
    with pytest.warns(UserWarning, match="reversed|left out"):
        check(read(falling + "Max,7,8.125,>1000\n"), VALUES[:, ::-1], SIDES[:, ::-1])
    (folder := tmp_path / "eems").mkdir()
    landscape = falling.replace("x,", "500,").replace("y,", "510,").replace("z,", "520,")
    (folder / "a.csv").write_text(landscape.replace("<", "").replace(">", ""))
    (folder / "b.csv").write_text(landscape)
    check(io.read(folder, keep_order=True), np.stack([VALUES] * 2), np.stack([0 * SIDES, SIDES]))


def test_a_workbook_has_commas_in_its_text_alone(tmp_path):
    frame = pd.DataFrame(VALUES, [*"xyz"], [*"abc"], dtype=object)
    frame.iloc[0, 0], frame.iloc[1, 1:] = "<0,05", ["≤ 0,1", ">1000"]
    frame.to_excel(tmp_path / "book.xlsx")
    check(io.read(tmp_path / "book.xlsx"))


@pytest.mark.parametrize(
    "call",
    [
        lambda table: mltorch.mlpca(table, 1),
        lambda table: mltorch.numpy.mcr(table, 1),
        lambda table: mltorch.mlpca(VALUES, 1, sd=table),
        lambda table: mltorch.mlpca(VALUES, 1).project(table),
        lambda table: mltorch.pls(table, VALUES[:, 0], 1),
    ],
)
def test_a_limit_is_not_fitted_as_a_measurement(read, call):
    with pytest.raises(ValueError, match=r"3 censored cells.*limits=table\.limits"):
        call(read(TEXT))


def test_a_table_is_fitted_and_projected_with_its_limits(read):
    table = read("sample,a,b,c\nx,<1.5,2,4\ny,2,4,8\nz,3,6,>10\n")
    fit = mltorch.numpy.mlpca(table, 1, sd=0.2, limits=table.limits)
    np.testing.assert_allclose(fit.reconstruct(), np.outer([1, 2, 3], [1, 2, 4]), atol=0.02)
    turned = read("sample,c,b,a\nw,>1,8,<9\n")
    new = fit.project(turned, sd=0.2, limits=turned.limits)
    np.testing.assert_allclose(new.reconstruct(), [[4, 8, 16]], rtol=0.01)

"""Files are read rightly, or not at all."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mltorch._io.table import aligned, read_table

CLEAN = "sample,µg,b,c\nx,1.5,-2.25,3\ny,4e-3,,6.5\nz,7,8.125,0.5\n"
VALUES = [[1.5, -2.25, 3], [0.004, np.nan, 6.5], [7, 8.125, 0.5]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def assert_is_clean(table):
    assert_array_equal(table.values, VALUES)
    assert (table.row_labels, table.column_labels) == (["x", "y", "z"], ["µg", "b", "c"])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",,", ",NA,").replace(",", "   "),
        CLEAN.replace(",,", ",#N/A,").replace(",", ", "),
        CLEAN.replace("\n", ",\n,,,,\n\n"),
        CLEAN.replace("sample,", "").replace("x", '"x"'),
    ],
)
def test_ways_of_saving(read, content):
    assert_is_clean(read(content))


@pytest.mark.parametrize(
    ("content", "message"), [(CLEAN.encode("cp1252"), "1252"), ("Run 12,,,\n" + CLEAN, "title")]
)
def test_assumptions_are_announced(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert_is_clean(read(content))


def test_a_totals_row_is_pointed_out(read):
    with pytest.warns(UserWarning, match="'Total'"):
        read(CLEAN + "Total,8.5,6,10\n")


@pytest.mark.parametrize(
    ("content", "shape"),
    [
        ("1.5,0.2,3.1\n0.4,5.5,1.2\n2.2,0.1,0.3\n", (3, 3)),
        (",400,402,404\n7,1.5,0.2,3.1\n3,0.4,5.5,1.2\n", (2, 3)),
        ("Sample ID,a,b\n7,1.5,0.2\n3,0.4,5.5\n", (2, 2)),
        ("NO,NO2,O3\n7.5,1.5,0.2\n3.25,0.4,5.5\n", (2, 3)),
        ("x,1.5,0.2,3.1\ny,0.4,5.5,1.2\n", (2, 3)),
    ],
)
def test_layouts_that_are_clear(read, content, shape):
    assert read(content).values.shape == shape


@pytest.mark.parametrize(
    ("content", "option"),
    [
        ("400,402,404,406\n1.5,0.2,3.1,1.0\n0.4,5.5,1.2,0.7\n2.5,1.5,1.1,0.3\n", "header"),
        ("bottle,a,b\n17,1.5,0.2\n3,0.4,5.5\n8,0.1,0.9\n", "labels"),
    ],
)
def test_ambiguous_layouts_stop_until_told(read, content, option):
    with pytest.raises(ValueError, match=f"--{option} or --no-{option}"):
        read(content)
    assert (
        read(content, **{option: True}).values.size < read(content, **{option: False}).values.size
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("6.5", "<0.05"), "line 3, column 'c': '<0.05' is not a number"),
        ("1.5,<0.05,3.1\n0.4,5.5,1.2\n", "line 1.*'<0.05'"),
        (CLEAN.replace(",6.5", ""), "line 3 has 3 cells"),
        ("a\tb\n1,234\t5,678\n2,345\t1,000\n", "decimals or thousands"),
        ("s;a;b\nx;1.234;5,5\ny;2;3\n", "one decimal mark"),
        (CLEAN.replace("y", '"y'), "quotes"),
        ("a,b,c\n", "no numbers"),
        ("\n", "empty"),
        (b"PK\x03\x04\x00\x00", "not a text table"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_sd_is_matched_by_labels(read):
    data = read(CLEAN)
    shuffled = read("sample,c,µg,b\nz,0.5,7,8.125\nx,3,1.5,-2.25\ny,6.5,4e-3,\n")
    assert_array_equal(aligned(shuffled, data), VALUES)
    assert_array_equal(aligned(read("c,b,µg\n0.3,0.2,0.1\n"), data), [[0.1, 0.2, 0.3]])
    with pytest.raises(ValueError, match="no row 'y'"):
        aligned(read(CLEAN.replace("y", "w")), data)
    with pytest.raises(ValueError, match="repeat"):
        aligned(read(CLEAN.replace("y", "z")), read(CLEAN.replace("y", "x")))
    with pytest.raises(ValueError, match="2 rows"):
        aligned(read("1.5,0.2,3.1\n0.4,5.5,1.2\n"), data)

"""Files are read rightly, or not at all."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from mltorch import io
from mltorch._io import arrays, grid
from mltorch._io.table import aligned
from tests.written import reader

CLEAN = "sample,µg,b,c\nx,1.5,-2.25,3\ny,4e-3,,6.5\nz,7,8.125,0.5\n"
VALUES = [[1.5, -2.25, 3], [0.004, np.nan, 6.5], [7, 8.125, 0.5]]


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def assert_is_clean(table):
    assert_array_equal(table.values, VALUES)
    assert table.labels == (["x", "y", "z"], ["µg", "b", "c"])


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
        CLEAN.replace("-2", "\N{MINUS SIGN}2"),
        "".join(",".join(f'"{cell}"' for cell in row.split(",")) + "\n" for row in CLEAN.split()),
        "µg,b,sample,c\n1.5,-2.25,x,3\n4e-3,,y,6.5\n7,8.125,z,0.5\n",
        "," + CLEAN.replace("\n", "\n,"),
        CLEAN.replace("sample,", "").replace("x", '"x"'),
    ],
)
def test_ways_of_saving(read, content):
    assert_is_clean(read(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "1252"),
        ("Run 12,,,\n" + CLEAN, "title"),
        ("Instrument,UV-9,,\nSlit,2.5,,\n\n" + CLEAN, "lines 1 to 2"),
        ("# by A, on B, with C, at D, for E\nGain,3\n" + CLEAN, "lines 1 to 2"),
        (CLEAN.replace("\n", ",ok\n"), "only words"),
        ("sep=;\n" + CLEAN.replace(",", ";"), "title"),
        (CLEAN.replace("y,", CLEAN.split()[0] + "\ny,"), "header where it repeats"),
        (CLEAN.replace("c\n", "c\n,mg/L,mg/L,%\n"), "units"),
    ],
)
def test_assumptions_are_announced(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert_is_clean(read(content))


@pytest.mark.parametrize(
    ("content", "shape"),
    [
        ("1.5,0.2,3.1\n0.4,5.5,1.2\n2.2,0.1,0.3\n", (3, 3)),
        (",400,402,404\n7,1.5,0.2,3.1\n3,0.4,5.5,1.2\n", (2, 3)),
        ("Sample ID,a,b\n7,1.5,0.2\n3,0.4,5.5\n", (2, 2)),
        ("NO,NO2,O3\n7.5,1.5,0.2\n3.25,0.4,5.5\n", (2, 3)),
        ("x,1.5,,\ny,0.4,5.5,1.2\nz,2.5,1.5,0.2\n", (3, 3)),
        ("Batch no,a,b\n7,1.5,0.2\n3,0.4,5.5\n", (2, 2)),
        ("fat\n1,5\n2,25\n3\n0,5\n", (4, 1)),
        ("1,5 0,25\n0,5 3,5\n2,5 1,5\n", (3, 2)),
        (
            ",".join(map(str, range(400, 420, 2)))
            + "\n"
            + "0.3,0.1,0.4,0.1,0.5,0.9,0.2,0.6,0.5,0.3\n" * 2,
            (2, 10),
        ),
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
        (CLEAN.replace("6.5", "<LOD"), "line 3, column 'c': '<LOD' is a limit, but"),
        ("1.5,<LOD,3.1\n0.4,5.5,1.2\n", "line 1.*'<LOD'"),
        ("a,b\n≤LOD,1.5\n0.4,5.5\n", "line 2, column 'a': '≤LOD'"),
        (CLEAN.replace("6.5", "6_5").replace(",,", ",1,"), "'6_5' is not a number"),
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


def test_a_falling_axis_is_turned_and_so_is_an_sd_without_labels(read):
    text = ",404,402,400\nx,3.5,2.5,1.5\ny,0.5,0.75,0.25\n"
    kept = read(text, keep_order=True)
    assert_array_equal(kept, [[3.5, 2.5, 1.5], [0.5, 0.75, 0.25]])
    assert kept.labels[1] == ["404", "402", "400"] and "order" not in repr(kept).split("\n", 1)[1]
    with pytest.warns(UserWarning, match="fall from 404 to 400, and were reversed.*keep_order"):
        data = read(text)
    assert_array_equal(data, [[1.5, 2.5, 3.5], [0.25, 0.75, 0.5]])
    assert data.axis(1).tolist() == [400, 402, 404] and "rising order" in repr(data)
    assert_array_equal(aligned(read("0.3,0.5,0.1\n"), data), [[0.1, 0.5, 0.3]])
    assert_array_equal(
        aligned(read("402.0,400.0,404.0\n2,1,3\n", header=True, labels=False), data), [[1, 2, 3]]
    )


def test_skipping_and_transposing(read):
    assert_is_clean(read("1,2,3,4\n" + CLEAN, skip=1))
    assert_is_clean(
        read("sample,x,y,z\nµg,1.5,4e-3,7\nb,-2.25,NA,8.125\nc,3,6.5,0.5\n", transpose=True)
    )


def test_a_workbook(tmp_path):
    path, frame = tmp_path / "book.xlsx", pd.DataFrame(VALUES, list("xyz"), ["µg", "b", "c"])
    frame.to_excel(path, startrow=2, startcol=1, na_rep="#N/A")
    assert_is_clean(io.read(path))
    with pd.ExcelWriter(path) as writer:
        frame.to_excel(writer, sheet_name="raw")
        frame.astype(object).fillna("<LOD").to_excel(writer, sheet_name="limits")
    assert_is_clean(io.read(f"{path}:raw"))
    for spec, message in (path, "Name one"), (f"{path}:limits", "line 3, column 'b': '<LOD'"):
        with pytest.raises(ValueError, match=message):
            io.read(spec)


@pytest.mark.parametrize(
    ("suffix", "write"), [("npz", lambda path, each: np.savez(path, **each)), ("mat", savemat)]
)
def test_files_of_several_arrays(tmp_path, rng, suffix, write):
    path, cube = tmp_path / f"data.{suffix}", rng.random((2, 4, 3))
    write(
        path,
        {"cube": cube, "sd": 2 * cube, "nm": np.arange(300, 304), "ids": np.array(["ab", "c"])},
    )
    table = io.read(f"{path}:cube")
    assert_array_equal(table, cube)
    assert (
        table.labels == (["ab", "c"], ["300", "301", "302", "303"], None) and table.names[1] == "nm"
    )
    with pytest.raises(ValueError, match="Name one"):
        io.read(path)


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "xlsx"])
@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 cut short", CLEAN.encode() * 9])
def test_a_file_that_is_not_what_it_is_called(tmp_path, suffix, content):
    (tmp_path / f"data.{suffix}").write_bytes(content)
    with pytest.raises(ValueError, match="again"):
        io.read(tmp_path / f"data.{suffix}")


@pytest.mark.parametrize("is_workbook", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        "a,cm_1,c\n-1.5,2.1,3\n-0.5,4.2,1\n-2.5,1.1,7\n",  # not a column of names
        "-1.5,-2.1,-3e-2\n0.5,4.2,1.5\n2.5,1.1,7.1\n",  # not a header
        "id,a,b\nsample_1,-2.1,-.3\ny,4.2,1.5\nz,1.1,7.1\n",  # not a row of units
        "id,1,0,-1\nx,1.5,2.5,0.5\ny,4.2,1.5,3.5\n",  # a falling axis
    ],
)
def test_a_typeset_minus_is_a_minus(read, tmp_path, text, is_workbook):
    text = text.replace("_", "\N{MINUS SIGN}")
    plain, typeset = read(text, keep_order=True), text.replace("-", "\N{MINUS SIGN}")
    if is_workbook:
        cells = pd.DataFrame(line.split(",") for line in typeset.splitlines())
        cells.to_excel(tmp_path / "book.xlsx", header=False, index=False)
        table = io.read(tmp_path / "book.xlsx", keep_order=True)
    else:
        table = read(typeset, keep_order=True)
    assert_array_equal(table.values, plain.values)
    assert table.labels == plain.labels and not re.search("(cm|sample)-", str(table.labels))


@pytest.mark.parametrize(
    "form", ["({}.5)", "{}.5-", "{}.5 %", "{} 200.5", "\N{EN DASH}{}.5", "<{} ppm"]
)
def test_numbers_in_another_spelling_do_not_pass_for_names(read, form):
    a, b, c = map(form.format, (1, 2, 3))
    for text in f"Fe,Cu\n{a},0.1\n{b},0.7\n{c},0.3\n", f"{a},{b},{c}\n0.1,0.7,0.3\n0.5,0.2,0.4\n":
        with pytest.raises(
            ValueError, match=r"neither a name nor a plain number|not a number|a limit"
        ):
            read(text)
    assert read(f"sample,Cu\n{a},0.1\n{b},0.7\n").labels[0] == [a, b]


@pytest.mark.parametrize("form", ["2024-01-0{}", "0{}.02.2024", "{}/2/2024", "10:3{}", "{}-1"])
def test_dates_and_codes_are_names(read, form):
    a, b = map(form.format, (1, 2))
    assert read(f"when,Cu\n{a},0.1\n{b},0.7\n").labels[0] == [a, b]


def test_a_file_with_nothing_in_it_to_name(tmp_path):
    pd.DataFrame().to_excel(tmp_path / "book.xlsx")
    np.savez(tmp_path / "arrays.npz")
    for name in "book.xlsx", "book.xlsx:data", "arrays.npz":
        with pytest.raises(ValueError, match="is empty"):
            io.read(tmp_path / name)


def test_what_is_too_large_is_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(grid.LARGEST_TEXT + 1)
    np.savez_compressed(tmp_path / "big.npz", np.zeros((100, 100)))
    monkeypatch.setattr(arrays, "LARGEST_ARRAY", 1000)
    for name in "big.csv", "big.npz":
        with pytest.raises(ValueError, match="GB"):
            io.read(tmp_path / name)


def test_a_folder_of_landscapes(tmp_path, rng):
    cube = rng.random((3, 5, 4))
    for name, values, step in zip(("s1", "s2", "s10"), cube, (1, -1, 1), strict=True):
        pd.DataFrame(values, range(400, 405), range(300, 304)).iloc[::step, ::step].to_csv(
            tmp_path / f"{name}.csv"
        )
    table = io.read(tmp_path)
    assert_array_equal(table, cube)
    assert table.labels[0] == ["s1", "s2", "s10"] and table.axis(2).tolist() == [300, 301, 302, 303]
    pd.DataFrame(cube[0], range(401, 406), range(300, 304)).to_csv(tmp_path / "t.csv")
    with pytest.raises(ValueError, match=r"emission axes.*t\.csv has 5, '401'"):
        io.read(tmp_path)


def test_a_folder_keeps_the_order_of_its_first_file(tmp_path, rng):
    cube = rng.random((2, 5, 4))
    for name, values, step in zip("ab", cube, (-1, 1), strict=True):
        frame = pd.DataFrame(values, range(400, 405), range(300, 304))
        frame.iloc[:, ::step].to_csv(tmp_path / f"{name}.csv")
    assert_array_equal(io.read(tmp_path, keep_order=True), cube[:, :, ::-1])
    with pytest.warns(UserWarning, match="excitation wavelengths fall") as seen:
        assert_array_equal(io.read(tmp_path), cube)
    assert len(seen) == 1


@pytest.mark.filterwarnings("ignore:.*units or notes", "ignore:.*were reversed")
def test_real_files(data_folder, real_data):
    folder, air = data_folder / "files", real_data("epa_baton_rouge")
    for name, expected in {
        "corn/corn_m5spec.csv": real_data("corn")["X_m5"],
        "corn/corn_propvals.csv": real_data("corn")["properties"],
        "epa_baton_rouge/Dataset-BatonRouge-con.csv": air["X"],
        "epa_baton_rouge/Dataset-BatonRouge-unc.csv": air["uncertainty"],
    }.items():
        np.testing.assert_allclose(io.read(folder / name), expected, rtol=1e-14)
    for path in (folder / "eem").glob("*/*"):
        if "absorbance" in str(path):
            table = io.read(path, transpose=True)
            assert_array_equal([table.axis(1), table.values[0]], np.loadtxt(path, delimiter=",").T)
            continue
        rows = np.genfromtxt(
            path,
            delimiter="," if path.suffix == ".csv" else "\t",
            skip_header=3 if "aqualog" in str(path) else 1,
        )
        expected = rows[:, 1:][:, :: -1 if "aqualog" in str(path) else 1]
        whole = io.read(path.parent)
        assert_array_equal(io.read(path), expected)
        assert_array_equal(whole.values[whole.labels[0].index(path.stem)], expected)
        assert_array_equal(whole.axis(1), rows[:, 0])

"""However a table is written, it gives the same numbers or a message with the line."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import statfem_dolfinx as sf
from statfem_dolfinx.io.tables import grid

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("forms") / "table.dat"

    def read(content, **options):
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sf.read_observations(path, noise=0.1, **options)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


@settings(max_examples=100)
@given(
    st.lists(st.tuples(*[st.floats(-1e300, 1e300)] * 3), max_size=4),
    st.sampled_from([(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("   ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Test 7, x and y in µm\n\n", '# a "note\n% more\n', "X,12.5\nY,3\n"]),
    st.sampled_from([("x", "y", "u"), ("X [µm]", "Y [µm]", "U (°C)"), ('"x"', '"Y" ', '"u"')]),
    st.sampled_from(["", "\n", "   \n", "# paused, 3 s\n"]),
    st.sampled_from(["e", "E", "D"]),
)
def test_every_mix_of_forms_gives_the_same_numbers(
    read, rows, marks, encoding, end, title, header, gap, letter
):
    table, (between, decimal) = np.array([(0.5, 1, -2), *rows]), marks
    lines = [between.join(f"{x:.17e}" for x in row) + "\n" for row in table]
    body = gap.join(line.replace(".", decimal).replace("e", letter) for line in lines)
    data = read(
        (title + between.join(header) + "\n" + gap + body).replace("\n", end).encode(encoding)
    )
    assert_array_equal(np.column_stack([data.points, data.values]), table)


@settings(max_examples=100)
@given(st.text('xu12.,;- \t\n"#e', max_size=25), st.sampled_from(["", "x,u\n", "x u\n1 2\n"]))
def test_any_text_gives_readings_or_an_input_error(read, text, start):
    try:
        data = read(start + text, values=1, coordinates=0)
    except sf.InputError:
        return
    assert np.isfinite(data.points).all()


@pytest.mark.parametrize(
    "text",
    [
        "x,u,\n0.5,1250.5,\n2,-3,\n,,\n",
        "sep=|\nx|u\n0.5|1250.5\n2|-3\n",
        "x,u\nmm,1\n0.5,1250.5\n2,-3",
        "x,u\nmm,µm\n---,---\n0.5,1250.5\n2,-3",
        'Place,Result\n"x\n[mm]","u\n[mm]"\n0.5,1250.5\n2,-3\n',
        "% Model: beam\n% Nodes: 2\n% x     u (m)\n0.5   1250.5\n2  -3  \n",
        "x coordinate   shift of tip\n .5\t1.2505D+03\n+2.\t\t-3\n",
        "x positions in mm\n# u x\n1250.5 0.5\n-3 2\n",
        "x,u\n# x,y\n0.5,1250.5\n#1,1\n2,−3\n\x1a",
        'x,u\n"0,5","1250,5"\n2,-3\n',
        'x,u\n0.5,"1,250.5"\n2,-3\n',
        "x;u\n0,5;1.250,5\n2;-3\n",
        "x;u\n0,5;1\xa0250,5\n2;-3\n",
        "x;u\n0.5;1'250.5\n2;-3\n",
    ],
)
def test_other_ways_to_write_the_same_table(read, text):
    data = read(text)
    assert data.points.tolist() == [[0.5], [2]] and data.values.tolist() == [1250.5, -3]


def test_fortran_drops_the_letter_of_a_long_exponent(read):
    assert read("x u\n1 0.1234-105\n").values.tolist() == [0.1234e-105]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,u\n1,2\n\n2,two\n", "line 4: 'two' in column 'u'"),
        ('x,u,name\n1,2,"a\nb"\n2,1_0,c\n', "line 4: '1_0'"),
        ("x,u\nabout 1,about 2\n3,4\n", "line 2: 'about 1'"),
        ("x,u\n1,2\n2,3-4\n", "line 3: '3-4'"),
        ("x,u\n1,2\n2,10²\n", "line 3: '10²'"),
        ("x,u\n1,2\n2,1e999\n", "line 3: .* is infinite"),
        ("x,u\n1,2\n#DIV/0!,2\n", "line 3: '#DIV/0!'"),
        ("x,u\n1,2\n#N/A,2\n", "line 3: a coordinate is missing"),
        ("x,u\n1,2\n1,5,2,5\n", "line 3: 4 cells"),
        ("x,u\n1,5,2,5\n", "line 2: 4 cells"),
        ("x y u\n1 2 3\n4 5 \n", "line 3: 2 cells"),
        ("x,u\n1,2\nx,u\n3,4\n", "line 3: 'x'"),
        ('x,u\n1,2\n2,"3\n4,5\n', "line 3: a quote is not closed"),
        ('x,u,name\n1,2,"\n3,4,b\n5,6,"\n', "line 2: a quote opens"),
        ("x;u\n0,5;1\n2;0.5\n", "line 3: '0.5' .* another decimal mark"),
        ("1,2\n3,4\n", "Add a header"),
        ("1,2\nx,u\n3,4\n", "line 1: these numbers are above the header"),
        ("Run,7b\n1,2\nx,u\n3,4\n", "line 2: these numbers are above the header"),
        ("x,u\n", "no readings"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\2", "neither text nor xlsx"),
        (b"PK\3\4 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0", "old xls"),
    ],
)
def test_what_cannot_be_read_is_named(read, text, message):
    with pytest.raises(sf.InputError, match=message):
        read(text)


def test_a_failed_cell_that_starts_a_table_without_a_header_is_no_comment(read):
    with pytest.raises(sf.InputError, match="line 1: '#DIV/0!'"):
        read("#DIV/0!,2,3\n4,5,6\n", coordinates=0)


def test_a_spoilt_row_is_not_taken_for_the_header_of_a_second_table(read):
    with pytest.raises(sf.InputError, match="line 3: 'open'"):
        read("a,b\n1,2\nopen,broken\n3,4\n", coordinates=0)


def test_a_name_in_a_guessed_code_page_is_pointed_out(read):
    with pytest.warns(sf.AccuracyWarning, match="encoding="):
        assert read("id,x,u\nSüd,1,2\n".encode("cp1252")).sensor_names.tolist() == ["Süd"]


def test_lines_are_counted_through_a_long_file(read):
    rows = [f"{i},{i / 4}\n" for i in range(12_000)]
    assert_array_equal(read("x,u\n" + "".join(rows)).values, np.arange(12_000) / 4)
    rows[11_000] = "1,oops\n"
    with pytest.raises(sf.InputError, match="line 11002: 'oops'"):
        read("x,u\n" + "".join(rows))


def test_the_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(grid.MOST_BYTES + 1)
    with pytest.raises(sf.InputError, match="the limit is 500 MB"):
        sf.read_observations(tmp_path / "huge.csv", noise=1)
    book = workbook(data=[["x", "u"], [1, 2]])
    book["data"]["XFD1000000"] = "stray"
    with pytest.raises(sf.InputError, match="cells or more"):
        read(book)
    monkeypatch.setattr(grid, "MOST_CELLS", 5)
    with pytest.raises(sf.InputError, match="cells or more"):
        read("x,u\n" + "1,2\n" * 3)


def test_a_workbook_with_notes_a_title_and_numbers_as_text(read):
    rows = [[None, "Run 3"], [], [None, "id", "X [mm]", "u"], [None, 7, 1.234, " 0.1"], []]
    book = workbook(notes=[["Read me"]], data=[*rows, [None, "007", 1e-20, "#N/A"]])
    data = read(book)
    assert data.sensor_names.tolist() == ["7", "007"] and data.points.tolist() == [[1.234], [1e-20]]
    assert_array_equal(data.values, [0.1, np.nan])
    mixed = read(workbook(data=[["x", "u"], [1.234, "0,5"]]), decimal=",")
    assert mixed.points.tolist() == [[1.234]] and mixed.values.tolist() == [0.5]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("#DIV/0!", "line 3: '#DIV/0!'"),
        (datetime.date(2024, 5, 1), "line 3: '2024-05-01"),
        (True, "line 3: 'True'"),
        ("=A3*2", "cell B3: the formula has no stored result"),
    ],
)
def test_a_cell_that_is_no_number_is_not_taken_for_one_or_for_a_gap(read, cell, message):
    with pytest.raises(sf.InputError, match=message):
        read(workbook(data=[["x", "u"], [1, 2], [3, cell]]))


def test_a_sheet_has_to_be_chosen_among_several(read):
    book = workbook(first=[["x", "u"], [1, 2]], second=[["x", "u"], [3, 4]])
    for sheet in (None, "third"):
        with pytest.raises(sf.InputError, match=r"sheet= among \['first', 'second'\]"):
            read(book, sheet=sheet)
    assert read(book, sheet="second").values == read(book, sheet=1).values == [4]


def with_sheet_edited(book, pattern, replacement):
    """The bytes of a workbook after a substitution in the XML of its first sheet."""
    saved, edited = io.BytesIO(), io.BytesIO()
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            is_sheet = name.endswith("sheet1.xml")
            new.writestr(name, re.sub(pattern, replacement, content) if is_sheet else content)
    return edited.getvalue()


@pytest.mark.parametrize("dimension", [b"", b'<dimension ref="A1:XFD1048576"/>'])
def test_the_size_of_a_sheet_goes_by_the_cells_that_hold_something(read, dimension):
    book = workbook(data=[["x", "u"], [1, 2]])
    book["data"]["XFD1048576"].number_format = "0.00"
    assert read(with_sheet_edited(book, rb"<dimension[^>]*>", dimension)).values.tolist() == [2]
    book["data"]["Z900000"] = 1
    stray = with_sheet_edited(book, rb"<dimension[^>]*>", dimension)
    with pytest.raises(sf.InputError, match=r"5 filled cells.*from row 900000 on.*\(1, 2\)"):
        read(stray)
    assert read(stray, lines=(1, 2)).values.tolist() == [2]


def test_cells_without_addresses_are_counted_too(read):
    book = workbook(data=[["x", "u"], [1, 2]])
    assert read(with_sheet_edited(book, rb'<c r="\w+"', b"<c")).values.tolist() == [2]
    book["data"]["A1000000"], book["data"]["B1000000"], book["data"]["C1000000"] = 1, 2, 3
    with pytest.raises(sf.InputError, match="7 filled cells"):
        read(with_sheet_edited(book, rb'<c r="\w+"', b"<c"))


def test_only_the_sheet_that_is_read_has_to_be_sound(read):
    book = workbook(scratch=[["=1+1"]], data=[])
    book["scratch"]["XFD1000000"] = "stray"
    for address, cell in {"ZZ70000": "x", "AAA70000": "u", "ZZ70001": 1, "AAA70001": 2}.items():
        book["data"][address] = cell
    assert read(book, sheet="data").values.tolist() == [2]

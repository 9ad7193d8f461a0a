"""Synthetic tables in the form of instruments' and programs' exports, whole and mutated."""

import contextlib
import io
import os
import random
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

import statfem_dolfinx as sf

pytestmark = pytest.mark.serial

# Every export holds these four points and values.
POINTS, VALUES = [[0, 1], [0.5, 1], [1, 1], [1.5, 1]], [1.5, 2.5, -3, 4.25]


def rows(form, which=slice(None)):
    table = list(enumerate(zip(POINTS, VALUES, strict=True)))[which]
    return "".join(form.format(i=i, x=float(x), y=float(y), u=u) + "\n" for i, ((x, y), u) in table)


def labview(titles, *bodies, settings=""):
    segment = (
        "\t\nChannels\t2\t\t\nSamples\t4\t4\t\nDate\t2026/03/01\t2026/03/01\t\nY_Unit_Label\tV\tV\t\n"
        f"X0\t0.0E+0\t0.0E+0\t\nDelta_X\t0.500000\t0.500000\t\n***End_of_Header***\t\t\t\n{titles}\n"
    )
    start = f"LabVIEW Measurement\t\nWriter_Version\t2\n{settings}***End_of_Header***\t\n"
    return start + "".join(segment + body for body in bodies)


def comsol(rest, between=":   ", dimension=2):
    settings = {
        "Model": "bar.mph", "Version": "COMSOL 6.1.0.252", "Dimension": dimension, "Nodes": 4,
        "Expressions": 1, "Description": "Temperature", "Length unit": "m",
    }  # fmt: skip
    return "".join(f"% {key}{between}{value}\n" for key, value in settings.items()) + rest


CHANNELS, TABS, BLANKS = "X_Value\ty\tu\tComment", "{x}\t{y}\t{u}", "{x} {y} {u}"
FIRST, SECOND = slice(2), slice(2, 4)
LABVIEW = {"coordinates": ["X_Value", "y"]}
BY_INDEX = {"coordinates": [0, 1], "values": 2}
MACHINE = {"coordinates": ["Length", "Extension"], "values": "Load"}
MTS = "\nData Acquisition\t\t\tTime:\t4.1\ts\nLength\tExtension\tLoad\nmm\tmm\tkN\n"
INSTRON = (
    'Specimen label,"A 1"\nWidth,"12.5",mm\n\nResults Table 1\n,Peak,Modulus\n,(N),(MPa)\n'
    '"1","4.25","210.5"\n\nLength,Extension,Load\n(mm),(mm),(N)\n' + rows('"{x}","{y}","{u}"')
)
TOA5 = (
    '"TOA5","Pier","CR6","77","CR6.Std.12","CPU:pier.CR6","51","Fast"\n'
    '"TIMESTAMP","RECORD","Along","Up","Temp(1)"\n"TS","RN","m","m","Deg C"\n'
    '"","","Smp","Smp","Avg"\n' + rows('"2026-03-01 10:00:0{i}",4{i},{x},{y},{u}')
)
VARIABLES = 'TITLE = "a ZONE"\nVARIABLES = "X [mm]", "Y [mm]", "U"\n'
BLOCK = "0 0.5 1\n1.5\n4*1.0\n1.5 2.5 -3 4.25\n"
ZONES = (
    f'{VARIABLES}ZONE T="1", I=4, F=POINT\n{rows(BLANKS)}'
    'ZONE T="2", I=4, F=POINT, VARSHARELIST=([1-2]=1)\n5\n6\n7\n8\n'
)
EXPORTS = {
    "labview": (labview(CHANNELS, rows(TABS)), LABVIEW),
    "labview by index": (labview(CHANNELS, rows(TABS)), BY_INDEX),
    "labview with some comments": (
        labview(CHANNELS, rows(TABS + "\tvalve 2 open", FIRST) + rows(TABS, SECOND)),
        {**LABVIEW, "values": "u"},
    ),
    "labview in segments": (labview(CHANNELS, rows(TABS, FIRST), rows(TABS, SECOND)), LABVIEW),
    "labview with commas": (labview(CHANNELS, rows(TABS)).replace("\t", ","), LABVIEW),
    "labview without x": (
        labview(CHANNELS, rows("\t{y:.3f}\t{u:.3f}"), settings="Decimal_Separator\t.\n")
        .replace(".", ","),
        LABVIEW,
    ),
    "labview with an x for each channel": (
        labview("X_Value\ty\tX_Value\tu\tUntitled\tComment", rows("{x}\t{y}\t{x}\t{u}\t")), LABVIEW,
    ),
    "toa5": (TOA5, {"coordinates": ["Along", "Up [m]"]}),
    "toa5 by index": (TOA5, {"coordinates": [2, 3], "values": "Temp(1)"}),
    "tecplot": (f'{VARIABLES}ZONE T="frame 1", I=2, J=2, F=POINT\n{rows(BLANKS)}', {}),
    "tecplot without a zone": ("# a run\nvariables=x,y,u\n" + rows(BLANKS), {}),
    "tecplot on one line": (
        'TITLE="a" VARIABLES="X mm", "Y mm", "U m/s" DATASETAUXDATA Scale="0.1" ZONE I=4, J=1\n'
        + rows("{x}, {y}, {u}"),
        {},
    ),
    "tecplot in blocks": (
        'TITLE = ""\nVARIABLES = "X"\n"Y"\n"U"\nZONE T="a"\n STRANDID=0, SOLUTIONTIME=0\n'
        " I=4, J=1, K=1, ZONETYPE=Ordered\n DATAPACKING=BLOCK\n DT=(SINGLE SINGLE SINGLE )\n"
        + BLOCK,
        {},
    ),
    "tecplot with elements": (
        f"{VARIABLES}ZONE N=4, E=2, F=FEPOINT, ET=TRIANGLE\n{rows(BLANKS)}1 2 3\n2 3 4\n", BY_INDEX,
    ),
    "tecplot with zones": (ZONES, {"where": {"zone": 1}}),
    "comsol csv": (comsol("% r,z,T (K)\n" + rows("{x},{y},{u}"), ","), {}),
    "comsol csv by index": (comsol("% r,z,T (K)\n" + rows("{x},{y},{u}"), ","), BY_INDEX),
    "comsol with long titles": (
        comsol(
            "% X      Y      solid.sx (N/m^2) @ 1: F=10 N solid.sy (N/m^2) @ 1: F=10 N\n"
            + rows("{x}      {y}      9      {u}")
        ),
        {"values": "solid.sy (N/m^2) @ 1: F=10 N"},
    ),
    "comsol with titles that cannot be split": (
        comsol("% x   y   one long title and another\n" + rows(BLANKS + " 9")), {"values": 2},
    ),
    "comsol without titles": (comsol(rows(BLANKS)), {}),
    "comsol sectionwise": (
        comsol(
            f"% Coordinates\n{rows('{x}  {y}')}% Elements (triangles)\n1 2 3\n2 3 4\n"
            f"% Data (T (K))\n{rows('{u}')}"
        ),
        {"values": "T"},
    ),
    "comsol grid": (comsol("% Grid\n0 0.5 1 1.5\n1\n% Data\n% T (K)\n1.5 2.5 -3 4.25\n"), {}),
    "instron": (INSTRON, MACHINE),
    "instron by index": (INSTRON, BY_INDEX),
    "instron with decimal commas": (INSTRON.replace(".", ","), MACHINE),
    "mts": (f"MTS793|MPT|ENU|1|2\n{MTS}{rows(TABS, FIRST)}{MTS}{rows(TABS, SECOND)}", MACHINE),
    "zwick": (
        '"Probe";"P 7"\n"Breite";10,02;"mm"\n"Length";"Extension";"Load"\n"mm";"mm";"N"\n'
        + rows("{x};{y};{u}").replace(".", ","),
        MACHINE,
    ),
    "a blank before a bracket": (
        "#Time_s Extension (fine)_mm Load_N\n" + rows(BLANKS),
        {"coordinates": [0, 1], "values": "Load_N"},
    ),
    "blanks in titles with units": (
        "Length (mm) Axial Travel (mm) Axial Load (N)\n" + rows(BLANKS),
        {"coordinates": ["Length", 1], "values": 2},
    ),
    "a blank in a title that is asked for": (
        "x y Axial Load\n" + rows(BLANKS), {"values": "Axial Load"},
    ),
    "blanks anywhere in titles": ("x Cross Head Axial Load\n" + rows(BLANKS), BY_INDEX),
    "a title line that holds an x": ("Profile along x in run B\n" + rows("{x},{y},{u}"), BY_INDEX),
    "matrices in one file": ('"X"\n0,0.5,1,1.5\n\n"Y"\n1,1,1,1\n\n"U"\n1.5,2.5,-3,4.25\n', {}),
}  # fmt: skip


@pytest.mark.parametrize("name", EXPORTS)
@pytest.mark.parametrize("saved", [("utf-8", "\n"), ("utf-16", "\r\n")], ids=["plain", "windows"])
def test_an_export_gives_its_points_and_values(read, name, saved):
    text, options = EXPORTS[name]
    data = read(text.replace("\n", saved[1]).encode(saved[0]), **options)
    assert data.points.tolist() == POINTS and data.values.tolist() == VALUES


def test_the_zones_of_a_tecplot_file_as_repeated_readings(read):
    data = read(ZONES, repeated="long", reading="zone")
    assert data.points.tolist() == POINTS and data.values.tolist() == [VALUES, [5, 6, 7, 8]]


def test_tecplot_values_at_the_centres_of_cells_are_left_out_aloud(read):
    zone = "ZONE NODES=4, ELEMENTS=1, ZONETYPE=FEQUADRILATERAL, DATAPACKING=BLOCK"
    text = f"VARIABLES=X Y P U\n{zone}, VARLOCATION=([3]=CELLCENTERED)\n{BLOCK}1 2 3 4\n"
    with pytest.warns(sf.AccuracyWarning, match=r"Left out \['P'\]"):
        assert read(text.replace("4*1.0", "4*1.0 77")).values.tolist() == VALUES


def test_a_comsol_grid_runs_fastest_along_x(read):
    data = read(comsol("% Grid\n0 1 2\n5 6\n% Data\n% u\n50 51 52\n60 NaN 62\n"))
    assert_array_equal(data.values, np.where(np.arange(6) == 4, np.nan, data.points @ [1, 10]))


def test_what_an_export_says_about_itself_is_checked(read):
    with pytest.warns(sf.AccuracyWarning, match="states 4 nodes but has 2 rows"):
        read(comsol("% x  y  T\n" + rows(BLANKS, FIRST)))
    with pytest.warns(sf.AccuracyWarning, match="X values of their own"):
        read(labview("X_Value\ty\tX_Value\tu\tComment", rows("{x}\t{y}\t{i}\t{u}")), **LABVIEW)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (f"{VARIABLES}ZONE I=5, F=POINT\n{rows(BLANKS)}", {}, "12 numbers where 5 points"),
        (f"{VARIABLES}ZONE I=3, F=POINT\n{rows(BLANKS)}", {}, "12 numbers where 3 points"),
        (f"{VARIABLES}ZONE I=4\n0 0.5 1 1.5\n4*1\n4*2\n", {}, "how its numbers are packed"),
        (f"{VARIABLES}ZONE I=4, F=BLOCK\n999999999999*0\n", {}, "the limit is"),
        (comsol("% Coordinates\n0 1\n1 1\n% Data (T)\n5\n"), {}, "damaged or incomplete"),
        (f"MTS793|\n{MTS}0\t1\t2\n{MTS.replace('kN', 'N')}1\t1\t2\n", MACHINE, "line 8"),
        (labview(CHANNELS, "0\t1\t2\n1\t1\n"), LABVIEW, "line 14: 2 cells"),
    ],
)
def test_a_damaged_export_is_refused(read, text, options, message):
    with pytest.raises(sf.InputError, match=message):
        read(text, **options)


TOKENS = [
    *(bytes([x]) for x in b"\t\n\r ,;.\"'#%*=-+eE09()[]<>/\0\x1a\xff"),
    *(b"NaN", b"inf", b"1e999", b"99999999999999999999", b"ZONE", b"% Data", b"x", b"\xef\xbb\xbf"),
    *(x.encode() for x in "²٣−µ\xa0\u2028\x85İ"),
]


def mutated(data, rng):
    """The bytes after one to four cuts, insertions, swaps or repetitions."""
    for _ in range(rng.randint(1, 4)):
        parts = re.split(rng.choice([rb"(?<=\n)", rb"(\W)", rb"(?s)(?<=.)"]), data)
        i, j = rng.randrange(len(parts)), rng.randrange(len(parts))
        match rng.randrange(6):
            case 0:
                del parts[i : i + rng.choice([1, 1, 3, len(parts)])]
            case 1:
                parts[i], parts[j] = parts[j], parts[i]
            case 2:
                parts[i] *= rng.choice([2, 30])
            case 3:
                parts[i] = rng.choice(TOKENS)
            case _:
                parts.insert(i, rng.choice(TOKENS))
        data = b"".join(parts)
    return data


def workbook_members():
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (["Run 3"], ["id", "x", "u"], ["A", 0.5, 2], ["B", 1.5, "#N/A"]):
        book.active.append(row)
    book.create_sheet("notes").append(["Read me"])
    book.save(saved)
    with zipfile.ZipFile(saved) as archive:
        return {name: archive.read(name) for name in archive.namelist() if "docProps" not in name}


def mutated_workbook(members, rng):
    """A workbook with one member mutated, or the archive itself."""
    target = rng.choice([None, "xl/workbook.xml", *members, *["xl/worksheets/sheet1.xml"] * 15])
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as archive:
        for name, content in members.items():
            archive.writestr(
                zipfile.ZipInfo(name), mutated(content, rng) if name == target else content
            )
    return copy.getvalue() if target else mutated(copy.getvalue(), rng)


# For a longer search, set STATFEM_FUZZ_CASES to the number of cases.
@pytest.mark.parametrize(
    "seeds",
    [
        range(400),
        pytest.param(
            range(400, int(os.environ.get("STATFEM_FUZZ_CASES", 3000))), marks=pytest.mark.long
        ),
    ],
)
def test_a_mutated_table_gives_readings_or_an_input_error(tmp_path, seeds):
    path, sound, members = tmp_path / "mutated.dat", tmp_path / "sound.csv", workbook_members()
    sound.write_text("Time,A,B\n0,1,2\n1,3,4\n")
    logger = "Time;A;B_Avg\ns;mm;mm\n10:00;1,5;2\n10:01;;3\n"
    plain = [
        ('id,x,u,s,t\n"=""07""",0,1.5D-3,0.1,0\nB,1,"1,250.5",0.2,0\n# end\n', {"noise": "s"}),
        ("id;x;u;t\nA;0;1,5;0\nA;0;2;1\n", {"repeated": "long", "reading": "t", "where": {"x": 0}}),
        ("1\t\t3\n2\t\t4\n", {"coordinates": 0, "repeated": "wide", "missing": [3, "-"]}),
        (logger, {"positions": {"A": 0, "B": 1}}),
        (logger, {"positions": [0, 1]}),
        ("name,x\nA,0\nB,1\n", {"path": sound, "positions": path}),
        ("NaN;0,1;\n0,2;0,3;\n", {"path": {"x": [0, 1], "y": [0, 1], "u": path}}),
        ("0 1\n2 3\n", {"path": {"x": path, "u": path}}),
    ]
    outcomes = set()
    for seed in seeds:
        rng = random.Random(seed)
        text, options = rng.choice([*EXPORTS.values(), *plain, *plain, *[(None, {})] * 8])
        path.write_bytes(mutated(text.encode(), rng) if text else mutated_workbook(members, rng))
        with warnings.catch_warnings(), contextlib.suppress(sf.InputError):
            warnings.simplefilter("ignore", sf.AccuracyWarning)
            data = sf.read_observations(**{"path": path, "noise": 1, **options})
            assert np.isfinite(data.points).all() and not np.isinf(data.values).any(), seed
            outcomes.add(seed)
    # Mutations that spoil nothing or everything would test little.
    assert 0.1 < len(outcomes) / len(seeds) < 0.9

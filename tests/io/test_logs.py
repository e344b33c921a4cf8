import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dtwin_pde as dt

CASE = dt.load_case("oscillator-stable")
CLEAN = "time,u,z\n0,1.5,-0.25\n1.5,2,\n4,-3,1200.5\n"


def read(folder, content, **settings):
    path = folder / "log.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    log = dt.read_log(path, CASE.varied(log=dt.LogFormat(**settings)))
    return np.column_stack([log.time, log.u, log.z])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.replace("z\n", "z (°C)\n").encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\r\n"),
        CLEAN.replace(",", "\t"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        "Log of time, u and z\nrig 2, 2024\n\n" + CLEAN.replace("\n", "\n,,\n\n"),
        "Z [m], note, T (s), U / N\n-0.25, a, 0, 1.5\nNA, b, 1.5, 2\n1.2005E3, c, 4, −3\n",
        "# time (s)  u (N m)  z\n 0 1.5  -.25\n 1.5 +2 nan\n# pause\n4.  -3 1200.5",
        'time,u,z\ns,N,m\n"0","1,5","-0,25"\n"1,5",2,#N/A\n4,-3,"1.200,5"\n',
        'time,u,z\n0,1.5,-0.25\n1.5,2,\n4,-3,"1,200.5"\n',
        "timestamp,u,z\n2024-03-31T01:59:59+01:00,1.5,-0.25\n"
        "2024-03-31T03:00:00.5+02:00,2,\n2024-03-31 01:00:03Z,-3,1200.5",
        "Date,Time,u,z\n31.12.2023,23:59:59,1.5,-0.25\n01.01.2024,00:00:00.5,2,\n01.01.2024,00:00:03,-3,1200.5",
        "time u z\n1/2/2024 13:00:00 1.5 -0.25\n"
        "1/2/2024 13:00:01.5 2 nan\n1/2/2024 13:00:04 -3 1200.5",
        "time,u,z\n1700000000000.1,1.5,-0.25\n1700000000001.6,2,\n1700000000004.1,-3,1200.5",
    ],
)
def test_ordinary_savings_read_alike(tmp_path, content):
    np.testing.assert_array_equal(
        read(tmp_path, content), [[0, 1.5, -0.25], [1.5, 2, np.nan], [4, -3, 1200.5]]
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time,u,z\n0,1,1\n\n2,1,1\n1,1,1\n", "row 5.*time goes from 2 to 1"),
        ("time,u,z\n0,1,1\n1,,1\n", "row 3, column 'u': the value is missing"),
        ("time,u,y\n0,1,1\n", "row 1 has no column 'z'"),
        ("u,z\n1,1\n", "log.columns.time"),
        ("time,u,z\n0,1,5,2\n", "row 2 has 4 fields"),
        ("time u z\n0 1 2\n1 2\n", "row 3 has 2 fields"),
        ("time,u,z\n0,1,1\n1,1,broken\n", "row 3.*'broken' is not a number"),
        ("time,u,z\n#DIV/0!,1,1\n1,1,1\n", "row 2.*not a time"),
        ("time,u,z\n0,1,inf\n", "not a number"),
        ("time,u,z\n0,1,1_0\n", "not a number"),
        ("time;u;z\n0;1;1,234\n", "log.decimal"),
        ("time;u;z\n0;1,5;1.5\n", "not a number"),
        ("time,u,z (a),z (b)\n0,1,1,2\n", "unclear"),
        ("time,u,z\n01/02/2024,1,1\n01/03/2024,1,1\n", "log.date_format"),
        ("0,1,1\n1,1,1\n", "no header"),
        ("time,u,z\n", "no samples"),
        (b"PK\x03\x04\x14\x00\x06\x00 a spreadsheet, zipped", "not a text file"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_row(tmp_path, content, cause):
    with pytest.raises(dt.InputError, match=f"log.txt: .*{cause}"):
        read(tmp_path, content)


def test_settings_resolve_ambiguity(tmp_path):
    content = "когда;u;z\n01/02/2024;1;1,234\n01/03/2024;1;2,000\n".encode("cp1251")
    settings = {"encoding": "cp1251", "decimal": ",", "date_format": "%d/%m/%Y", "time_unit": "day"}
    assert read(tmp_path, content, columns={"time": "когда"}, **settings).tolist() == [
        [0, 1, 1.234],
        [29, 1, 2],
    ]
    assert read(tmp_path, "u,z\n1,2\n3,4", columns={"time": ""})[:, 0].tolist() == [0, 1]


@given(st.lists(st.floats(-1e90, 1e90), min_size=2, max_size=20), st.sampled_from(",;\t |"))
def test_numbers_come_back_bit_for_bit(tmp_path_factory, values, delimiter):
    rows = [[k, value, -value] for k, value in enumerate(values)]
    text = "\n".join(delimiter.join(map(str, row)) for row in [["time", "u", "z"], *rows])
    assert read(tmp_path_factory.mktemp("log"), text).tolist() == rows

"""FCD in every form, and faulty files."""

import gzip

import numpy as np
import pytest

from cv2x_env.roads.traces import load_trace

XML = """<?xml version="1.0" encoding="UTF-8"?>
<fcd-export>
  <timestep time="0.00"/>
  <timestep time="60.00">
    <person id="walker" x="9000" y="9000" edge="e"/>
    <vehicle id="bü" x="1000" y="200" angle="90" speed="10" lane="e_0"/>
    <vehicle id="a" x="1200" y="100" angle="0" speed="10" lane="e_0"/>
  </timestep>
  <timestep time="61.50">
    <vehicle id="bü" x="1015" y="200" angle="90" speed="10" lane="e_0"/>
    <vehicle id="a" x="1200" y="115.5" angle="0" speed="10" lane="e_0"/>
    <container id="box" x="9000" y="9000"/>
  </timestep>
</fcd-export>
"""
CSV = """timestep_time;vehicle_id;vehicle_x;vehicle_y;vehicle_angle;vehicle_lane;vehicle_edge
0.00;;;;;;
60.00;walker;9000;9000;0;;e
60.00;bü;1000;200;90;e_0;
60.00;a;1200;100;0;e_0;
61.50;bü;1015;200;90;e_0;
61.50;a;1200;115.5;0;e_0;
"""
XML2CSV = """vehicle_y,person_id,timestep_time,vehicle_x,vehicle_id,person_x
115.5,,00:01:01.50,1200,a,
100,,00:01:00,1200,a,
,walker,00:01:00,,,9000
200,,00:01:00,1000,bü,
200,,0:00:01:01.5,1015,bü,
"""
FORMS = {
    "xml": XML.encode(),
    "gzip": gzip.compress(XML.encode()),
    "utf-16, crlf": XML.replace("\n", "\r\n").encode("utf-16"),
    "latin-1": XML.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "no angles": XML.replace(" angle=", " other=").encode(),
    "csv": CSV.encode("utf-8-sig"),
    "csv, plain header, gzip": gzip.compress(
        CSV.replace("vehicle_", "").replace("timestep_", "").encode()
    ),
    "csv, a person first": CSV.replace("vehicle_", "person_").encode(),
    "csv, decimal commas, cr": CSV.replace(".", ",").replace("\n", "\r").encode("cp1252"),
    "csv, mesoscopic": CSV.replace("60.00;walker;9000;9000;0;;e\n", "")
    .replace("e_0;", ";e")
    .encode(),
    "csv, pipes": CSV.replace(";", "|").encode(),
    "csv, spaces": CSV.replace(";", " ").encode(),
    "csv, thousands": CSV.replace("1200", "1.200,0").replace("1015", "1,015.00").encode(),
    "csv, padded": CSV.replace(";", " ; ").encode(),
    "csv, titles": f"Drive of 3 May\n;;\nRoad: A9;Lane: all\n{CSV}".encode(),
    "csv, units in names": CSV.replace("_x;", "_x [m];").replace("_time", "_time (s)").encode(),
    "csv, a row of units": CSV.replace("_edge\n", "_edge\n[s];-;[m];[m];deg;;\n").encode(),
    "csv, SUMO's full names": CSV.replace("vehicle_", "timestep_vehicle_").encode(),
    "csv, mixed prefixes": CSV.replace("vehicle_x", "x").replace("vehicle_lane", "lane").encode(),
    "csv, other spellings": CSV.replace("timestep_time", "Timestamp")
    .replace("vehicle_id", "Vehicle ID")
    .replace("vehicle_x", "pos_x")
    .replace("vehicle_y", "y_m")
    .encode(),
    "csv, lanes alone": CSV.replace("vehicle_edge", "other").encode(),
    "csv, edges alone": CSV.replace("vehicle_lane", "other").encode(),
    "csv, ids that look empty": CSV.replace("bü", "null").replace(";a;", ";NA;").encode(),
    "csv, ids of one number": CSV.replace("walker", "1")
    .replace("bü", "7")
    .replace(";a;", ";07;")
    .encode(),
    "csv, angles in other units": CSV.replace("_angle", "_angle (rad)").encode(),
    "xml2csv, clock, unsorted": XML2CSV.encode(),
}
GEO = """<fcd-export><timestep time="0"><vehicle id="a" x="13.40" y="52.50"/>
<vehicle id="b" x="13.41" y="52.51"/></timestep></fcd-export>"""


@pytest.fixture
def read(tmp_path):
    def load(content, **settings):
        path = tmp_path / "trace"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_trace(trace=path, **settings)

    return load


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(read, form):
    trace = read(FORMS[form])
    expected = [[100, -50, 0, 1], [-100, 50, 1, 0], [100, -34.5, 0, 1], [-85, 50, 1, 0]]
    np.testing.assert_allclose(trace.steps.pose, expected, atol=1e-6)
    assert trace.steps.successor.tolist() == [2, 3, -1, -1]
    found = trace.summary(1)
    assert [found[k] for k in ("vehicles", "duration_s", "width_m", "height_m")] == [
        2,
        1.5,
        200,
        100,
    ]


def test_degrees_are_never_guessed(read):
    with pytest.raises(ValueError, match="set trace_coordinates"):
        read(GEO)
    header = '<!-- <fcd-output value="f.xml"/> {} -->'
    for trace in (
        read(GEO, trace_coordinates="degrees"),
        read(header.format('<fcd-output.geo value="true"/>') + GEO),
    ):
        found = trace.summary(1)  # WGS84 has 67.90 km and 111.28 km to the degree there.
        assert (found["width_m"], found["height_m"]) == pytest.approx((679.0, 1112.8), abs=0.2)
    assert read(header.format("") + GEO).summary(1)["width_m"] == 0.01
    with pytest.raises(ValueError, match="no place's longitude"):
        read(XML, trace_coordinates="degrees")


def test_a_window_keeps_its_samples_only_and_the_same_base_station(read):
    late = read(XML, trace_start_s=61)
    np.testing.assert_array_equal(late.steps.pose, read(XML).steps.pose[2:])
    assert read(XML, base_station_position=(1200, 100)).steps.pose[0, :2].tolist() == [0, 0]
    with pytest.raises(ValueError, match=r"from 60 s to 61\.5 s"):
        read(XML, trace_end_s=10)


def test_a_mesoscopic_run_that_wrote_a_person_first(read):
    rows = ["timestep_time;person_id;person_x;person_y;person_type;person_lane;person_edge"]
    rows += ["0;walker;0;300;stroller;;west", "1;walker;1;300;stroller;;west"]
    rows += [f"{t};car{n};340;{600 + 60 * n - t};bus;;north" for t in (1, 2) for n in (0, 1)]
    assert read("\n".join(rows)).vehicles == 2


def test_a_table_whose_first_person_was_cut_off_keeps_its_vehicles(read):
    rows = ["timestep_time;person_id;person_x;person_y;person_type;person_lane;person_edge"]
    rows += [f"{t};car{n};340;{600 + 60 * n - t};bus;north_0;" for t in (1, 2) for n in (0, 1)]
    assert read("\n".join(rows)).vehicles == 2


def test_metadata_says_that_it_is_degrees(read):
    options = '<metadata><fcd-output value="f"/><fcd-output.geo value="true"/></metadata>'
    assert read(GEO.replace("<fcd-export>", f"<fcd-export>{options}")).projection.degrees


def test_a_teleport_is_not_interpolated(read):
    assert read(XML.replace('x="1015"', 'x="1070"')).steps.successor.tolist() == [2, -1, -1, -1]


def test_a_table_reads_alike_in_pieces_and_names_a_late_line(read, monkeypatch):
    rows = [f"{t},{car},{30 * car + 12 * t},{car}" for t in range(40) for car in range(9)]
    table = "\n".join(["time,id,x,y", *rows, ""])
    whole = read(table).steps
    monkeypatch.setattr("cv2x_env.roads.traces.text._CHUNK_CHARS", 500)
    for found, expected in zip(read(table + "\n").steps, whole, strict=True):
        np.testing.assert_array_equal(found, expected)
    with pytest.raises(ValueError, match="line 362: 'far' is no number"):
        read(table + "40,1,far,0")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        (XML[:330], "line 9: the file is cut off"),
        (gzip.compress(XML.encode())[:-20], "cut off"),
        (CSV[:-12], "line 7: .* cut off"),
        (
            '<?xml version="1.0"?>\n<routes><vehicle id="a"/></routes>',
            "line 2: this is a <routes> file",
        ),
        ("a;b;c\n1;2;3", "line 1: unknown CSV layout"),
        ("time,id,x (ft),y (ft)\n0,a,1,2", "line 1: the positions are in 'ft'; set trace_length"),
        ("time,id,x,y\ns,,ft,ft\n0,a,1,2", "the positions are in 'ft'; set trace_length_unit_m"),
        ("time (m),id,x,y\n0,a,1,2", "the times are in 'm'; set trace_time_unit_s"),
        ("time;id;x;y\n0;a;9,5;2\n0;b;1.340;2", "line 3: .*thousands"),
        ("time_ms,id,x,y\n0,a,1,2", "the times are in 'ms'; set trace_time_unit_s"),
        ("time,id,x,y\n0,a,1,2\n\n1,a,1,2,3\n", "line 4: 5 fields in 4 columns"),
        ("time,id,x,y\n0,a,1,2\n\n1,,1,2\n", "line 4: a position has no vehicle id"),
        ("time,id,x,y\n0,a,1,2\n,a,1,2\n", "line 3: the time ''"),
        ("time,id,x,x,y\n0,a,1,2,3\n", "stands twice"),
        ("time,id,x,y\n", "has no vehicles"),
        ("timestep_time;person_id;person_x;person_y\n0;a;1;2", "persons cannot be told"),
        ("A title\ntime,id,x,y\n0,a,1,far", "line 3: .* no number"),
        (b"\x89PNG\r\n\x1a\n\0\0", "unknown CSV layout"),
        (XML.replace('x="1015"', 'x="nan"'), "line 10: vehicle 'bü' has a NaN"),
        (CSV.replace("1015", "inf"), "line 6: vehicle 'bü' has a NaN or infinite"),
        ('time,id,x,y\n0,a,"1,200",5', "line 2: in '1,200' the comma may be"),
        ('time,id,x,y\n0,a,"1,2,3",5', "line 2: in '1,2,3' the comma"),
        (b"PAR1 and no more", "Parquet|pyarrow"),
        ('$node_(0) set X_ 1\n$ns_ at 1 "$node_(0) setdest 1 2', "line 2: .* no whole ns-2"),
        ('$ns_ at 1 "$g(7) start"', "no ns-2 command that sets or moves a node; line 1"),
        ("$node_(0) set X_ nan", "line 1: 'nan' must be 1 finite"),
        (CSV.replace("1015", ""), "line 6: .* no number"),
        (XML.replace(' y="100"', ""), "line 7: <vehicle> lacks the attribute 'y'"),
        (XML.replace("61.50", "soon"), "line 9: the time 'soon'"),
        (XML.replace("61.50", "60"), "vehicle 'a' stands twice at 60 s"),
        ('<fcd-export><timestep time="0"/></fcd-export>', "has no vehicles"),
        ('<!DOCTYPE x [<!ENTITY e "1">]><fcd-export>&e;</fcd-export>', "line 1: a DOCTYPE"),
    ],
)
def test_faults_are_named(read, content, words):
    with pytest.raises((ValueError, ImportError), match=words):
        read(content)


@pytest.mark.parametrize(
    ("limit", "words"),
    [("text.MAX_BYTES", "over the limit"), ("samples.MAX_SAMPLES", "set trace_start_s")],
)
def test_size_limits(read, monkeypatch, limit, words):
    monkeypatch.setattr(f"cv2x_env.roads.traces.{limit}", 3)
    with pytest.raises(ValueError, match=words):
        read(XML)

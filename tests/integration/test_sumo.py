"""Every form that the real SUMO exports gives the same positions."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cv2x_env.roads.traces import load_trace

pytestmark = pytest.mark.integration
BIN = Path(sys.executable).parent
# On the central meridian of its UTM zone, where the grid's north is the true one.
LOCATION = 'netOffset="-499700,-5800000" projParameter="+proj=utm +zone=33 +ellps=WGS84 +units=m"'


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    import sumo

    folder, tools = tmp_path_factory.mktemp("sumo"), Path(sumo.SUMO_HOME) / "tools"
    variables = os.environ | {"PYTHONPATH": str(tools), "SUMO_HOME": sumo.SUMO_HOME}

    def run(*program, options):
        subprocess.run([*program, *options.split()], cwd=folder, env=variables, check=True)

    grid = "--grid --grid.number 3 --grid.length 300 --default-junction-type traffic_light"
    run(BIN / "netgenerate", options=f"{grid} --sidewalks.guess -o net.xml")
    net = (folder / "net.xml").read_text().replace(' projParameter="!"', "")
    (folder / "net.xml").write_text(net.replace('netOffset="0.00,0.00"', LOCATION))
    trips = (sys.executable, tools / "randomTrips.py")
    run(*trips, options="-n net.xml -b 4 -e 60 -p 0.7 -o cars.xml")
    run(*trips, options="-n net.xml -b 2 -e 20 --pedestrians --prefix p -o people.xml")

    def written(name, options=""):
        if options.startswith("xml2csv"):
            run(
                sys.executable,
                tools / "xml" / "xml2csv.py",
                options=f"plain.xml -o {name} {options[7:]}",
            )
        else:
            common = "-n net.xml -r cars.xml,people.xml -e 90 --step-length 0.5 --no-step-log"
            run(BIN / "sumo", options=f"{common} --fcd-output {name} {options}")
        return folder / name

    written("plain.xml")
    return written


@pytest.mark.parametrize(
    ("name", "options", "coordinates"),
    [
        ("zipped.xml.gz", "", "auto"),
        ("clock.xml", "--human-readable-time", "auto"),
        ("bare.xml", "--fcd-output.attributes x,y", "auto"),
        ("rich.xml", "--fcd-output.attributes all", "auto"),
        ("geo.xml", "--fcd-output.geo", "auto"),
        ("native.csv", "", "auto"),
        ("commas.csv.gz", "--output.column-separator , --output.column-header plain -H", "auto"),
        ("geo.csv", "--fcd-output.geo", "degrees"),
        ("pipes.csv", "--output.column-separator | --fcd-output.skip-empty", "auto"),
        ("rich.csv", "--fcd-output.attributes all --output.column-header auto", "auto"),
        ("full.csv", "--output.column-header full", "auto"),
        ("lanes.csv", "--fcd-output.attributes x,y,lane", "auto"),
        ("edges.csv", "--fcd-output.attributes x,y,edge", "auto"),
        ("table.parquet", "", "auto"),
        ("clock.parquet", "-H --output.compression gzip", "auto"),
        ("geo.parquet", "--fcd-output.geo", "degrees"),
        ("geo_metadata.xml", "--fcd-output.geo --write-metadata --write-license", "auto"),
        ("utm.xml", "--fcd-output.utm --fcd-output.signals --fcd-output.acceleration", "auto"),
        ("converted.csv", "xml2csv", "auto"),
        ("converted_commas.csv", "xml2csv -s ,", "auto"),
    ],
)
def test_forms_agree(export, name, options, coordinates):
    path = export(name, options)
    trace, plain = (
        load_trace(trace=path, trace_coordinates=coordinates),
        load_trace(trace=path.with_name("plain.xml")),
    )
    assert trace.vehicles == plain.vehicles > 50
    assert trace.projection.degrees == ("geo" in name)
    np.testing.assert_array_equal(trace.steps.time_ms, plain.steps.time_ms)
    np.testing.assert_array_equal(trace.steps.successor, plain.steps.successor)
    # The files have six decimals of a degree, or two of a metre.
    tolerance_m = 0.3 if "geo" in name else 0.006
    np.testing.assert_allclose(trace.steps.pose[:, :2], plain.steps.pose[:, :2], atol=tolerance_m)


@pytest.mark.parametrize("name", ["meso.xml", "meso.csv"])
@pytest.mark.parametrize("option", ["", "--meso-interpolate-pos"])
def test_a_mesoscopic_run_is_named_as_one(export, name, option):
    with pytest.raises(ValueError, match="mesoscopic"):
        load_trace(trace=export(name, f"--mesosim {option}"))


@pytest.mark.parametrize("begin_s", [0, 4])
def test_persons_without_what_tells_them_apart_are_refused(export, begin_s):
    with pytest.raises(ValueError, match="persons cannot be told from vehicles"):
        load_trace(trace=export("bare.csv", f"--fcd-output.attributes x,y -b {begin_s}"))

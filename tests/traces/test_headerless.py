"""Columns of time, id, x, y and perhaps speed, without a header."""

import numpy as np
import pytest

from cv2x_env.roads.traces import load_trace

ROWS = np.array(
    [(t, n + 1, 20 * n + 14.5 * t, 4 * (n % 2), 14.5) for t in range(6) for n in range(8)]
)
BY_VEHICLE = ROWS[np.argsort(ROWS[:, 1], kind="stable")]


def text(rows, separator="\t", number="{:g}"):
    return "".join(separator.join(map(number.format, row)) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def load(content):
        (tmp_path / "positions.txt").write_text(content)
        return load_trace(trace=tmp_path / "positions.txt", base_station_position=(0, 0))

    return load


FORMS = {
    "tabs": text(ROWS),
    "no speed": text(ROWS[:, :4], " "),
    "padded commas": text(ROWS, " , "),
    "commas": text(ROWS, ", "),
    "decimal commas": text(ROWS, ";").replace(".", ","),
    "decimal commas, tabs": text(ROWS, "\t", "{:.1f}").replace(".", ","),
    "matlab": "% t id x y v\n\n" + text(ROWS, "", "{:16.7e}") + "% end\n",
    "trailing separators": text(ROWS, ";").replace("\n", ";\n"),
    "quoted": text(ROWS, ",", '"{:g}"'),
    "names, by vehicle": "".join(f"{t} car{n:g} {x} {y}\n" for t, n, x, y, _ in BY_VEHICLE),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_rows(read, form):
    steps = read(FORMS[form]).steps
    assert steps.time_ms.tolist() == list(range(0, 6000, 1000))
    np.testing.assert_allclose(steps.pose, np.c_[ROWS[:, 2:4], np.tile((1, 0), (48, 1))], atol=1e-6)
    assert steps.successor.tolist() == [*range(8, 48), *[-1] * 8]


FAULTS = {
    "3 columns and no header": text(ROWS[:, :3]),
    "6 columns and no header": text(ROWS[:, [0, 1, 2, 3, 4, 4]]),
    "line 48: 4 fields .* cut off": text(ROWS)[:-6],
    "first column falls": text(ROWS[:, [1, 0, 2, 3]]),
    "first two columns look like id and time": text(BY_VEHICLE[:, [1, 0, 2, 3]]),
    "second column holds '14.5', which is no id": text(ROWS[:, [0, 2, 3, 1]]),
    "0.278 times as fast as their speed": text(ROWS * (1, 1, 1, 1, 3.6)),
    "0.001 times as fast .* trace_time_unit_s": text(ROWS * (1000, 1, 1, 1, 1)),
    "line 1: vehicle '1' has a NaN": "0\t1\tnan\t0\n",
    "line 1: in '1,200' the comma may be": "0\t1\t1,200\t0\n",
    "line 2: the time '#N/A'": "0\t1\t5\t0\n#N/A\t1\t6\t0\n",
    "line 1: unknown CSV layout.*div/0": "#DIV/0!\t1\t5\t0\n1\t1\t6\t0\n",
    "line 1: both tabs and spaces": "0\t1\t1 200\t0\n",
    "typically drive at 5,220 km/h": text(ROWS[:, :4] * (1, 1, 100, 100)),
}


@pytest.mark.parametrize("words", FAULTS)
def test_what_may_be_other_columns_is_refused(read, words):
    with pytest.raises(ValueError, match=words):
        read(FAULTS[words])

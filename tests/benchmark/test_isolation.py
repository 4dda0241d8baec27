"""Each run of users' code has a process of its own, however that is started."""

import csv
import os
import subprocess
import sys

import numpy as np
import pytest

from cv2x_agents.experiments import isolation
from cv2x_agents.experiments.isolation import Preload, in_new_process

pytestmark = pytest.mark.integration
PRELOAD = Preload("entry", ["entry"], ["wave"])


@pytest.fixture(params=["fork", "spawn"] if sys.platform == "linux" else ["spawn"], autouse=True)
def start_method(request, monkeypatch):
    monkeypatch.setattr(isolation, "_FORKS", request.param == "fork")
    yield request.param
    isolation.stop_servers()


def test_no_patch_variable_or_random_state_reaches_the_next_run(start_method):
    def work():
        is_shared = "wave" in sys.modules
        import wave

        seen = (hasattr(wave, "patched"), os.environ.get("PATCHED"), is_shared)
        wave.patched = os.environ["PATCHED"] = "yes"
        return seen, np.random.random()  # noqa: NPY002

    (first, one), (second, other) = (in_new_process(work, PRELOAD)[0] for _ in range(2))
    assert first == second == (False, None, start_method == "fork") and one != other


def test_a_users_module_is_never_shared(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for value in (1, 2, 3):
        (tmp_path / "helper.py").write_text(f"VALUE = {value}")
        assert in_new_process(lambda: __import__("helper").VALUE, PRELOAD)[0] == value


def test_what_a_run_leaves_open_is_finished(tmp_path):
    def work():
        import atexit

        sys.log = (tmp_path / "log").open("w")
        atexit.register(sys.log.write, "at exit")

    in_new_process(work, PRELOAD)
    assert (tmp_path / "log").read_text() == "at exit"


def test_a_run_has_no_input_to_wait_for_and_may_die():
    assert in_new_process(lambda: sys.stdin.read(), PRELOAD)[0] == ""
    with pytest.raises(ValueError, match="its process was killed"):
        in_new_process(lambda: os._exit(9), PRELOAD)
    assert in_new_process(lambda: 5, PRELOAD)[0] == 5


def test_a_factory_in_main_enters_the_benchmark(tmp_path, start_method):
    script = f"""
from cv2x_agents.cli import main
from cv2x_agents.experiments import isolation
isolation._FORKS = {start_method == "fork"}
def make():
    return lambda observations, masks: 0 * masks[..., 0]
quick = "--tasks k5 --seeds 1 --episodes 2 --jobs 1 --alone"
raise SystemExit(main(["benchmark", "mine=__main__:make", *quick.split()]))
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    table = csv.DictReader((tmp_path / "runs/benchmark/runs.csv").read_text().splitlines())
    assert [row["satisfied_rate"] for row in table if row["policy"] == "mine"] == ["0.0"]

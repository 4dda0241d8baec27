"""Each run of users' code has a process of its own, however that is started."""

import csv
import os
import subprocess
import sys

import numpy as np
import pytest

from cv2x_agents.experiments import isolation
from cv2x_agents.experiments.isolation import in_new_process

pytestmark = pytest.mark.integration
START_METHODS = ["forkserver", "spawn"] if sys.platform == "linux" else ["spawn"]


@pytest.fixture(params=START_METHODS, autouse=True)
def start_method(request, monkeypatch):
    monkeypatch.setattr(isolation, "_START_METHOD", request.param)
    return request.param


def test_no_patch_variable_or_random_state_reaches_the_next_run(start_method, monkeypatch):
    def work():
        is_shared = "cv2x_agents.experiments.preload" in sys.modules
        seen = (hasattr(np, "patched"), os.environ.get("PATCHED"), is_shared)
        np.patched = os.environ["PATCHED"] = "yes"
        return seen, np.random.random()  # noqa: NPY002

    (first, one), (second, other) = (in_new_process(work) for _ in range(2))
    assert first == second == (False, None, start_method == "forkserver") and one != other
    monkeypatch.setenv("PATCHED", "by the caller")
    assert in_new_process(work)[0][1] == "by the caller"


def test_a_users_module_is_never_shared(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for value in (1, 2, 3):
        (tmp_path / "helper.py").write_text(f"VALUE = {value}")
        assert in_new_process(lambda: __import__("helper").VALUE) == value


def test_what_a_run_leaves_open_is_finished(tmp_path):
    def work():
        import atexit

        sys.log = (tmp_path / "log").open("w")
        atexit.register(sys.log.write, "at exit")

    in_new_process(work)
    assert (tmp_path / "log").read_text() == "at exit"


def test_a_run_has_no_input_to_wait_for_and_may_die_once(tmp_path):
    assert in_new_process(lambda: sys.stdin.read()) == ""
    with pytest.raises(ValueError, match="its process was killed"):
        in_new_process(lambda: os._exit(9))
    mark = tmp_path / "died"
    assert in_new_process(lambda: mark.exists() or mark.touch() or os._exit(9))


def test_a_script_needs_no_guard_and_may_hold_its_own_factory(tmp_path, start_method):
    (tmp_path / "script.py").write_text(f"""
from cv2x_agents import compare
from cv2x_agents.cli import main
from cv2x_agents.experiments import isolation
print("started", file=open("log", "a"))
isolation._START_METHOD = {start_method!r}
def make():
    return lambda observations, masks: 0 * masks[..., 0]
compare({{"object": make}}, "k5", seeds=1, episodes=2, out="runs/benchmark")
quick = "--tasks k5 --seeds 1 --episodes 2 --jobs 1 --alone"
raise SystemExit(main(["benchmark", "name=__main__:make", *quick.split()]))
""")
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True)
    table = csv.DictReader((tmp_path / "runs/benchmark/runs.csv").read_text().splitlines())
    rates = {row["policy"]: float(row["satisfied_rate"]) for row in table}
    assert rates["object"] == rates["name"] == 0
    assert (tmp_path / "log").read_text() == "started\n"

"""The benchmark on a real two-worker cluster on loopback."""

import json
import socket

import pytest

pytestmark = pytest.mark.integration
# The first worker to build seed 1 dies there, in the middle of its run.
POLICY = """
import multiprocessing, os, signal
def make(seed):
    if seed == 1 and os.path.exists({trigger!r}):
        os.remove({trigger!r})
        os.kill(multiprocessing.parent_process().pid, signal.SIGKILL)  # the worker
        os.kill(os.getpid(), signal.SIGKILL)
    return lambda observations, masks: 43 * masks[..., 43]
"""


def results(folder):
    stored = {path.name: json.loads(path.read_text()) for path in (folder / "results").iterdir()}
    return {name: (result["metrics"], result["curve"]) for name, result in stored.items()}


def test_results_equal_the_local_ones_even_when_a_worker_is_killed(cv2x, tmp_path, monkeypatch):
    from distributed import LocalCluster

    trigger, own = tmp_path / "trigger", tmp_path / "own"
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": True,
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        own.mkdir()  # The workers know nothing of this folder.
        monkeypatch.chdir(own)
        (own / "fragile.py").write_text(POLICY.format(trigger=str(trigger)))
        command = [
            "benchmark",
            "dqn",
            "fragile:make",
            "--tasks",
            "k5",
            "--seeds",
            3,
            "--alone",
            "--epochs",
            40,
        ]
        assert cv2x(*command, "--out", "local")[0] == 0
        trigger.touch()
        assert cv2x(*command, "--out", "cluster", "--scheduler", cluster.scheduler_address)[0] == 0
    assert not trigger.exists()
    assert results(own / "cluster") == results(own / "local") and len(results(own / "local")) == 15


def test_an_absent_scheduler_is_named(cv2x, monkeypatch):
    monkeypatch.setattr("cv2x_agents.experiments.jobs._CONNECT_TIMEOUT_S", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        code, _, err = cv2x("reproduce", "--quick", "--scheduler", address)
    assert code == 1 and f"cannot reach a Dask scheduler at {address}" in err

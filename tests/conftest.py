import os
import re

import pytest
from hypothesis import HealthCheck, settings

from cv2x_env import BatchEnv

settings.register_profile(
    "quick",
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _compile_in_shares():
    """Each worker first compiles some of the worlds, or two would compile the same at once."""
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        tasks = ("k5", "nr-periodic", "manhattan-4", "sidelink-100", "platoon")
        for task in tasks[int(worker[2:]) :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])]:
            env = BatchEnv(1, task, reward="difference")
            env.reset(0)
            env.step([[env.action_space.sample()] * env.num_agents])


@pytest.fixture
def cv2x(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder; return the exit code, output and errors."""
    from cv2x_agents.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        printed, errors = capsys.readouterr()
        return code, printed, re.sub(r"cv2x: compiling.*\n", "", errors)

    return run

import re

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")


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

"""The examples, and the code blocks of the README and docs, run as a user would run them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.integration
ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# .ci/run runs these
IN_THEIR_OWN_VENV = (
    "benchmarl_mappo.py",
    "flower_strategies.py",
    "rllib_env.py",
    "tianshou_dqn.py",
)
SHORTER = {"sb3_ppo.py": ["100000"]}
EXAMPLES = [
    path for path in sorted((ROOT / "examples").glob("*.py")) if path.name not in IN_THEIR_OWN_VENV
]


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example(example, tmp_path):
    run([sys.executable, example, *SHORTER.get(example.name, ())], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_blocks(page, tmp_path):
    """`python` and `bash` blocks run. `sh` marks set-up and commands that take many minutes."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S):
        if named := re.match(r"# (\w+\.\w+)\n", code):  # a file that later blocks use
            (tmp_path / named[1]).write_text(code)
        if language in ("python", "bash"):
            run([language, "-c" if language == "python" else "-ec", code], tmp_path)


def test_the_notebook_learns_a_policy_and_draws_a_figure(tmp_path):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    notebook = nbformat.read(ROOT / "examples" / "quickstart.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path)
    shown = [one.get("data", {}) for cell in notebook.cells for one in cell.get("outputs", ())]
    tables = [one["text/html"] for one in shown if "text/html" in one]
    assert float(re.search(r"higher is better\)</td><td>([\d.]+)", tables[-1])[1]) > 0.9
    assert "image/png" in shown[-1]

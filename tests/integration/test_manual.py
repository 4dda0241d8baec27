"""The examples, and the code blocks of the README and docs, run as a user would run them.

A comment on a `print` line promises its output, and is checked: `# prints 0.25` exactly,
`# prints about 0.93` within 5%, and `# prints about 0.93 ± 0.1` within that margin.
"""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

pytestmark = pytest.mark.integration
ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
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
BLOCK = re.compile(r"^( *)```(\w+)\n(.*?)^\1```", re.M | re.S)
PROMISE = re.compile(r"\bprint\((.*)  # prints (.+)")
NUMBER = re.compile(r"(?<![\w.])-?(?:\d+\.?\d*(?:e[-+]?\d+)?|nan\b|inf\b)")


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def keeps(promise, printed):
    """Whether a line of output is what the comment after `# prints` says."""
    if not promise.startswith("about "):
        return printed == promise
    values, _, margin = promise.partition("±")
    tolerance = {"abs": float(margin)} if margin else {"rel": 0.05}
    promised = [float(number) for number in NUMBER.findall(values)]
    found = [float(number) for number in NUMBER.findall(printed)]
    return bool(promised) and found == pytest.approx(promised, **tolerance)


def run_python(code, folder):
    """Run a block, and check its promises. Each such `print` first prints a tag to find it by."""
    promises = []

    def tag(match):
        promises.append(match[2].strip())
        return f'print("<promise {len(promises)}>", {match[1]}'

    output = run([sys.executable, "-c", PROMISE.sub(tag, code)], folder)
    for number, promise in enumerate(promises, start=1):
        lines = re.findall(rf"<promise {number}> (.*)", output)
        assert lines, f"promised {promise}, but printed nothing:\n{code}"
        assert all(keeps(promise, line) for line in lines), f"promised {promise}, printed {lines}"


def run_page(text, folder):
    """`python` and `bash` blocks run. `sh` marks set-up and commands that take many minutes."""
    for _, language, indented in BLOCK.findall(text):
        code = textwrap.dedent(indented)
        checked = len(PROMISE.findall(code)) if language == "python" else 0
        assert code.count("# prints") == checked, f"a promise is not on a print line:\n{code}"
        if named := re.match(r"# (\w+\.\w+)\n", code):  # The block is a file that later blocks use.
            (folder / named[1]).write_text(code)
        if language == "python":
            run_python(code, folder)
        elif language == "bash":
            run(["bash", "-ec", code], folder)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example(example, tmp_path):
    run([sys.executable, example, *SHORTER.get(example.name, ())], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_blocks(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    run_page(page.read_text(), tmp_path)


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("print(1 / 4)  # prints 0.25", None),
        ("print(1 / 4)  # prints 0.2", "promised 0.2,"),
        ("print(0.9, -2)  # prints about 0.93 -2", None),
        ("print(0.9, 2)  # prints about 0.93 -2", "promised about"),
        ("print(0.88)  # prints about 0.93", "promised about"),
        ("print(0.88)  # prints about 0.93 ± 0.1", None),
        ("print(0.8)  # prints about 0.93 ± 0.1", "promised about"),
        ("print(float('nan'))  # prints about 0.93", "promised about"),
        ("print(1); print(2)  # prints about two", "promised about"),
        ("for x in (1, 2): print(x)  # prints 1", "promised 1,"),
        ("if False: print(1)  # prints 1", "printed nothing"),
        ("x = 1  # prints 1", "not on a print line"),
    ],
)
def test_a_page_fails_if_it_breaks_a_promise(line, fault, tmp_path):
    page = f"1. A step:\n\n    ```python\n    {line}\n    ```\n"
    with pytest.raises(AssertionError, match=fault) if fault else contextlib.nullcontext():
        run_page(page, tmp_path)


def test_the_notebook_learns_a_policy_and_draws_a_figure(tmp_path):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    notebook = nbformat.read(ROOT / "examples" / "quickstart.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path)
    shown = [one.get("data", {}) for cell in notebook.cells for one in cell.get("outputs", ())]
    tables = [one["text/html"] for one in shown if "text/html" in one]
    assert float(re.search(r"higher is better\)</td><td>([\d.]+)", tables[-1])[1]) > 0.9
    assert "image/png" in shown[-1]

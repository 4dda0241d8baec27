"""The tree's own rules."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from cv2x_env import TASKS
from cv2x_env.benchmark.results import published_results

ROOT = Path(__file__).parents[1]


def lint_imports(folder):
    """Run import-linter on a tree with the two packages."""
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache", "--config"]
    variables = os.environ | {"PYTHONPATH": str(folder)}
    return subprocess.run(
        [*command, ROOT / "pyproject.toml"],
        cwd=folder,
        env=variables,
        capture_output=True,
        text=True,
    )


BREACHES = {
    "The environments do not use the agents": ("cv2x_env/core/files", "import cv2x_agents.loading"),
    "Only the adapters use torch": ("cv2x_env/core/files", "from torch.nn import Linear"),
    "The framework names no world": ("cv2x_env/envs/batch", "from ..worlds.sidelink import state"),
    "The framework's imports form no circle": ("cv2x_env/core/scenario", "from . import registry"),
    "No world imports another": ("cv2x_env/worlds/manhattan/state", "from ..sidelink import air"),
    "The agents' layers": ("cv2x_agents/experiments/jobs", "from ..studies import speed"),
    "The agents' imports form no circle": ("cv2x_agents/runs/files", "from . import stored"),
}


@pytest.mark.parametrize("breaches", [{}, BREACHES], ids=["as it is", "with each rule broken"])
def test_imports_run_one_way(tmp_path, breaches):
    for folder, package in (("cv2x_env", "cv2x_env"), ("agents", "cv2x_agents")):
        others = shutil.ignore_patterns("__pycache__", "weights")
        shutil.copytree(ROOT / folder, tmp_path / package, ignore=others)
    for module, line in breaches.values():
        with (tmp_path / f"{module}.py").open("a") as file:
            file.write(f"{line}\n")
    done = lint_imports(tmp_path)
    assert done.returncode == bool(breaches), done.stdout + done.stderr
    assert not [contract for contract in breaches if f"{contract} BROKEN" not in done.stdout]


def test_the_framework_speaks_of_no_world():
    names = [re.escape(name) for name in TASKS if re.search(r"\d", name)]
    pattern = re.compile(
        "|".join(["crossroad", "manhattan", "sidelink", "federated", *names]), re.I
    )
    for folder in ("adapters", "benchmark", "core", "envs", "interfaces"):
        for path in (ROOT / "cv2x_env" / folder).glob("*.py"):
            # Leave out the examples.
            code = re.sub(r"^ *(>>>|\.\.\.) .*", "", path.read_text(), flags=re.M)
            assert not pattern.findall(code), path.name


def test_the_leaderboard_has_every_published_row():
    sections = (ROOT / "docs" / "leaderboard" / "leaderboard.md").read_text().split("\n#")
    for task, policy in {(one.task, one.row) for one in published_results()}:
        tables = [
            text for text in sections if f"# {task}, version" in text or f"| {task} |" in text
        ]
        assert any(re.search(rf"^\| {policy}[ |]", text, re.M) for text in tables), (task, policy)


def first_table(text):
    """The cells of the first table in Markdown text, without its header."""
    table = re.search(r"(^\|.*\n)+", text, re.M)[0]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:]]


def test_the_readme_repeats_the_leaderboards_table_of_tracks():
    leaderboard = first_table((ROOT / "docs" / "leaderboard" / "leaderboard.md").read_text())
    means = {name: [cell.split()[0] for cell in cells[:4]] for name, *cells in leaderboard}
    readme = first_table((ROOT / "README.md").read_text().split("## The benchmark")[1])
    assert readme
    for label, *cells in readme:
        *on_tracks, without_track = means[label.split("`")[1]]
        for cell, mean in zip(cells, on_tracks, strict=True):
            published = without_track if mean == "-" else mean
            if published == "-":
                assert not cell, label
            else:
                assert float(cell) == pytest.approx(float(published), abs=0.0051), label


def prose(page):
    """The text of a Markdown file, without its blocks of code."""
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.M | re.S)


def anchors(page):
    """The anchors that GitHub gives to the headings of a Markdown file."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_in_the_manual_lead_somewhere():
    dead = []
    for page in (*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                dead.append(f"{page.name}: {name}#{anchor}")
    assert not dead, "\n".join(dead)


def test_source_and_examples_name_only_pages_that_exist():
    folders = ("cv2x_env", "agents", "examples", "tools")
    files = [path for folder in folders for path in (ROOT / folder).rglob("*.*")]
    dead = [
        f"{path.relative_to(ROOT)}: {name}"
        for path in files
        if path.suffix in (".py", ".toml", ".sh", ".ipynb")
        for name in re.findall(r"docs/[\w/-]+\.md", path.read_text())
        if not (ROOT / name).exists()
    ]
    assert not dead, "\n".join(dead)


def test_the_navigation_lists_every_page_once():
    """A strict build of the site does not check this."""
    listed = re.findall(r'"([\w./-]+\.md)"', (ROOT / "zensical.toml").read_text())
    pages = [page.relative_to(ROOT / "docs").as_posix() for page in (ROOT / "docs").rglob("*.md")]
    outside_docs = ["index.md", "CONTRIBUTING.md", "examples/quickstart.ipynb.md"]
    assert sorted(listed) == sorted(pages + outside_docs)

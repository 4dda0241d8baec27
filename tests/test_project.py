"""The tree's own rules."""

import ast
import dataclasses
import importlib
import re
from pathlib import Path

import pytest

from cv2x_env import Manhattan, Scenario, Sidelink

ROOT = Path(__file__).parents[1]


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield path.name, node.module


def test_imports_run_one_way():
    assert [file for file, name in imports("cv2x_env") if name in ("torch", "cv2x_agents")] == [
        "torchrl.py"
    ]


@pytest.mark.parametrize("folder", ["core", "envs", "adapters", "benchmark", "roads", "radio"])
def test_the_frame_imports_no_world(folder):
    for path in (ROOT / "cv2x_env" / folder).rglob("*.py"):
        assert not re.search(r"^\s*(from|import) [\w.]*worlds", path.read_text(), re.M), path


def test_no_world_imports_another():
    names = {"crossroad", "manhattan", "sidelink"}
    for path in (ROOT / "cv2x_env" / "worlds").glob("*/*.py"):
        others = "|".join(names - {path.parent.name})
        assert not re.search(rf"^\s*from [\w.]*\.({others})\b", path.read_text(), re.M), path


@pytest.mark.parametrize(
    ("kind", "pages"),
    [(Scenario, ["scenario"]), (Manhattan, ["manhattan"]), (Sidelink, ["sidelink", "scenario"])],
)
def test_every_setting_is_documented(kind, pages):
    text = "".join((ROOT / "docs" / f"{page}.md").read_text() for page in pages)
    assert not [field.name for field in dataclasses.fields(kind) if f"`{field.name}`" not in text]


@pytest.mark.parametrize(
    "names",
    [
        "cv2x_env.scenario: Scenario resolve_scenario ScenarioLike",
        "cv2x_env.traces: load_trace Trace",
        "cv2x_env.render: viewer_of",
        "cv2x_env.policy: play_episode PolicyError",
        "cv2x_env.settings: Settings setting",
        "cv2x_env.benchmark.tasks: TASKS Task get_task",
        "cv2x_env.sim.snapshot: Snapshot",
        "cv2x_env.envs.central: CrossroadGymEnv CrossroadVectorEnv",
        "cv2x_env.envs.parallel: CrossroadParallelEnv",
        "cv2x_agents.baselines.turns: turns Turns",
        "cv2x_agents.training_world: play_stretch",
        "cv2x_agents.cli: main",
    ],
)
def test_released_import_paths_keep_working(names):
    module, wanted = names.split(": ")
    assert all(hasattr(importlib.import_module(module), name) for name in wanted.split())


def test_the_docs_hold_the_published_results():
    shipped = ROOT / "cv2x_env" / "benchmark" / "published.json"
    assert shipped.read_bytes() == (ROOT / "docs" / "leaderboard" / "results.json").read_bytes()


def test_links_in_the_manual_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"

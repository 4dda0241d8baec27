"""The tree's own rules."""

import ast
import dataclasses
import re
from pathlib import Path

from cv2x_env import Scenario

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
    assert not [
        name for _, name in imports("agents") if name.startswith(("cv2x_env.sim", "cv2x_env.envs"))
    ]


def test_every_setting_is_documented():
    page = (ROOT / "docs" / "scenario.md").read_text()
    assert not [
        field.name for field in dataclasses.fields(Scenario) if f"`{field.name}`" not in page
    ]


def test_links_in_the_manual_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"

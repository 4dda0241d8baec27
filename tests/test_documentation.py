"""The public names explain themselves, and the manual's reference pages follow the code."""

import dataclasses
import doctest
import inspect
import pkgutil
import re
import runpy
from pathlib import Path
from typing import Protocol

import numpy as np
import pytest

import cv2x_env
from cv2x_agents.catalogue import LEARNERS, learner_class
from cv2x_agents.loading import load_policy
from cv2x_env.core.describing import describe

DOCS = Path(__file__).parents[1] / "docs"
SCENARIOS = DOCS.parent / "examples" / "scenarios"
LISTED = re.findall(r"^::: (\S+)", (DOCS / "api.md").read_text(), re.M)
HIDDEN = re.compile("|".join(re.findall(r'"!(.+)"', (DOCS.parent / "zensical.toml").read_text())))
OF_OTHER_LIBRARIES = re.compile(r"adapters\.(sb3|torchrl|benchmarl|rllib|agilerl)")
NAMES = [name for name in LISTED if not OF_OTHER_LIBRARIES.search(name)]
SETTINGS = [world.settings for name, world in cv2x_env.WORLDS.items() if name.startswith("CV2X")]


def callables(thing):
    """It, and if it is a class the public methods that it adds to those of its bases."""
    yield thing
    for name, member in vars(thing).items() if inspect.isclass(thing) else ():
        is_new = not any(hasattr(base, name) for base in thing.__bases__)
        if inspect.isfunction(member) and is_new and not HIDDEN.match(name):
            yield member


def test_the_api_page_names_all_that_the_package_exports():
    page = (DOCS / "api.md").read_text()
    names = set(cv2x_env.__all__) - {"__version__"}
    assert not [name for name in names if not re.search(rf"cv2x_env\.{name}\b", page)]


def gaps(one):
    """What its docstring leaves out. One line may say what a method without arguments returns."""
    text = inspect.getdoc(one) or ""
    if inspect.isclass(one) and (issubclass(one, Warning) or Protocol in one.__bases__):
        return [] if text else ["docstring"]
    signature = inspect.signature(one)
    arguments = [x for x in signature.parameters if x != "self" and not x.startswith("_")]
    answers = inspect.isfunction(one) and arguments and signature.return_annotation is not None
    wanted = [r"\w", *(rf"\b{name}\b" for name in arguments), *["Returns"] * bool(answers)]
    return [pattern for pattern in wanted if not re.search(pattern, text)]


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_explains_its_arguments_and_what_it_returns(name):
    assert not {
        one.__name__: gaps(one) for one in callables(pkgutil.resolve_name(name)) if gaps(one)
    }


@pytest.mark.parametrize("name", NAMES)
def test_the_examples_in_docstrings_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, names = doctest.DocTestRunner(), {"cv2x_env": cv2x_env, "np": np}
    for one in callables(pkgutil.resolve_name(name)):
        runner.run(doctest.DocTestParser().get_doctest(one.__doc__ or "", names, name, None, 0))
    assert not runner.failures


@pytest.mark.parametrize("kind", SETTINGS, ids=lambda kind: kind.__name__)
def test_every_setting_reaches_help_and_the_command(cv2x, kind):
    meanings = {one.name: one.meaning for one in describe(kind)}
    assert meanings.keys() == {field.name for field in dataclasses.fields(kind)}
    code, printed, _ = cv2x("settings", kind().definition.id)
    assert code == 0
    for name, meaning in meanings.items():
        assert meaning and name in printed, name
        assert re.sub(r"\s", "", meaning) in re.sub(r"\s", "", inspect.getdoc(kind)), name


@pytest.mark.parametrize("learner", LEARNERS)
def test_every_setting_of_a_learner_has_a_meaning(learner):
    assert not [x.name for x in describe(learner_class(learner).settings_type) if not x.meaning]


def test_the_settings_pages_are_up_to_date():
    for path, text in runpy.run_path(DOCS / "tools" / "settings_pages.py")["pages"]().items():
        assert path.read_text() == text, "run make docs"


# A warning, such as that of a setting without effect, fails the test.
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("path", sorted(SCENARIOS.iterdir()), ids=lambda path: path.stem)
def test_each_scenario_for_other_codes_is_listed_and_plays(path):
    assert f"examples/scenarios/{path.name}" in (DOCS / "porting.md").read_text()
    scenario = cv2x_env.BatchEnv(1, path).scenario
    metrics = cv2x_env.evaluate(load_policy("uniform", scenario), scenario, episodes=4).metrics
    assert 0 < metrics[next(iter(scenario.main_metrics()))]["mean"] < np.inf


def test_the_file_of_yes_setting_is_that_task():
    written = cv2x_env.Manhattan.load(SCENARIOS / "ye_60_vehicles.toml")
    assert written == cv2x_env.TASKS["manhattan-ye"].scenario.replace(num_vehicles=60)


def test_the_settings_that_other_codes_map_to_exist():
    right_cells = re.findall(r"^\| `.* \| (.*) \|$", (DOCS / "porting.md").read_text(), re.M)
    named = set(re.findall(r"`(\w+_\w+)`", " ".join(right_cells)))
    known = {field.name for kind in SETTINGS for field in dataclasses.fields(kind)}
    # These two are keys of the info and the metrics.
    assert named - known == {"age_ms", "mean_age_ms"}

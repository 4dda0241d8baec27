"""Write docs/settings/ from the text under each setting's field. `make docs` runs this."""

from itertools import groupby
from pathlib import Path

from cv2x_agents.paper.dqn import DQNSettings
from cv2x_agents.paper.federated import FederatedSettings
from cv2x_agents.paper.federated_ppo import FederatedPPOSettings
from cv2x_agents.reference import MATD3Settings, PPOSettings, QSettings
from cv2x_env import Manhattan, NRSidelink, Platoons, Scenario, Sidelink
from cv2x_env.core.describing import Described, describe
from cv2x_env.core.files import write_atomically

FOLDER = Path(__file__).parents[1] / "settings"
_NOTE = "<!-- Written by docs/tools/settings_pages.py. Edit the text under the field. -->"
_WORLDS = {
    "crossroad": ("the crossroad", Scenario),
    "manhattan": ("the Manhattan grid", Manhattan),
    "platoon": ("the platoons", Platoons),
    "sidelink": ("the LTE sidelink", Sidelink),
    "nr": ("the NR sidelink", NRSidelink),
}
_LEARNERS = {
    "`ippo` and `mappo`": PPOSettings,
    "`iql`, `vdn` and `qmix`": QSettings,
    "`matd3`": MATD3Settings,
    "`dqn` and `dqn-no-mode`": DQNSettings,
    "`federated-dqn`": FederatedSettings,
    "`federated-ppo`": FederatedPPOSettings,
}


def _table(heading: str, settings: list[Described]) -> str:
    rows = (f"| `{x.name}` | `{x.default}` | {x.limits} | {_cell(x.meaning)} |" for x in settings)
    header = [f"## {heading}", "", "| Setting | Default | Range | Meaning |", "|---|---|---|---|"]
    return "\n".join([*header, *rows])


def _heading(group: str) -> str:
    return "Particular to this environment" if group.startswith("The settings of") else group


def _cell(text: str) -> str:
    return text.replace("|", "&#124;")


def _page(title: str, opening: str, tables: list[str]) -> str:
    return "\n\n".join([f"# Settings of {title}", _NOTE, opening, *tables]) + "\n"


def pages() -> dict[Path, str]:
    """Each page's path and text."""
    found = {}
    for name, (title, kind) in _WORLDS.items():
        groups = groupby(describe(kind), lambda one: one.group)
        opening = (
            f"These are the fields of `cv2x_env.{kind.__name__}`. See [how to give them]"
            f"(../environment.md), and [the environment's page](../{name}.md)."
        )
        tables = [_table(_heading(group), list(settings)) for group, settings in groups]
        found[FOLDER / f"{name}.md"] = _page(title, opening, tables)
    opening = (
        "Give these with `--set`. The commands change a few of the MARL learners' defaults "
        "[for each environment](../marl-learners.md#settings)."
    )
    tables = [_table(heading, describe(kind)) for heading, kind in _LEARNERS.items()]
    return found | {FOLDER / "learners.md": _page("the learners", opening, tables)}


if __name__ == "__main__":
    for path, text in pages().items():
        write_atomically(path, text)

"""A leaderboard's pages, in Markdown, HTML and LaTeX."""

import base64
import html
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from ..core.files import write_atomically
from .headline import SOLVED_WITHIN, headline, solved_table, solved_tasks
from .leaderboard import ALL_TASKS, Leaderboard, Section
from .markup import html_table, markdown_table, markdown_text, write_latex
from .merging import differences, grouped
from .report_outputs import FIGURES, superseded_path
from .returns import RETURN
from .tables import Table
from .tracks import OPEN, TRACK_SUITE, TRACKS

_OPENING = (
    "Higher is better, unless a table says otherwise. Each number is a mean over seeds, with its "
    "95% confidence interval in brackets. Within a seed, every policy is evaluated on the same "
    "drops (placements of the vehicles). Those drops are kept out of training, unless a row is "
    'marked "trained there".'
)
_TRACKS = (
    "A track gives all its rows the same interface, reward and training budget, so only the "
    'algorithm differs. A row is "open" if it names no track, or does not keep to its track. A '
    "rule is a policy that needs no training. The baseline rules are shown beside every track as "
    "references."
)
_LEADS = (
    "A lead is the difference between two rows' scores, and is positive if the first row is "
    "better. If its interval includes 0, the runs do not show which row is better."
)
_SOLVED = (
    "A task counts as solved if a rule that needs no training, and is not centralized, comes "
    f"within {SOLVED_WITHIN:.0%} of the best row of any kind. Such a task can check an algorithm, "
    "but hardly tells good ones apart. It still counts in its suite's mean over all tasks."
)
_MARKS = (
    'The marks stand in brackets after a name. A row marked "centralized" knows what no vehicle '
    'could know. In a row marked "communicating", the agents hear from their neighbours. A row '
    'marked "one training" uses the same weights for all its seeds, so its interval shows only '
    'how the drops vary. A row marked "trained there" was trained or fitted on drops that should '
    "have been held out. Other marks name a row's interface and wrappers. The reward and the "
    "steps of training are as each policy states them."
)
_ENFORCED = {
    True: "On an anonymous task, the agents are shuffled across many copies of the environment. A "
    "policy that is not centralized therefore learns nothing from an agent's index, or from the "
    "observations next to it in the batch. This does not stop code that rebuilds the drops on "
    "purpose.",
    False: "On a task that is not anonymous, a policy knows each agent's index, and could read the "
    "other agents' observations.",
}
_SOME_DRAWN = "The figures leave some published rows out. The option --rows chooses others."
_CURVES = (
    "The horizontal lines show the means of the tables. On a fixed set of drops, each point of a "
    "curve is measured on the same episodes as the tables. On random drops it may be measured on "
    "only the first few of them, and then varies more from seed to seed. On an anonymous task, a "
    "learner that samples its actions makes other random draws for its curve than for the tables."
)
_DETAILS = "Each task in detail"
_STYLE = (
    "body{font:15px system-ui,sans-serif;max-width:80rem;margin:2rem auto;padding:0 1rem}"
    "table{border-collapse:collapse;font-size:13px;margin:1rem 0}img{max-width:100%}"
    "caption{text-align:left;font-style:italic}"
    "td,th{padding:.3rem .6rem;border-bottom:1px solid #ddd;text-align:right}"
    "td:first-child,th:first-child{text-align:left}"
)


class _Heading(NamedTuple):
    text: str
    level: int = 2


_Block = _Heading | str | Table | Path  # A string is a paragraph, and a path is a picture.


def write_pages(board: Leaderboard, folder: Path) -> None:
    """Write `leaderboard.md`, `leaderboard.tex`, `report.html` and their figures.

    With only published rows, the page is kept short: solved tasks go to its appendix, only the
    tracks have figures, and the tables of each task's other metrics go to `details.md`.
    """
    is_published = all(run.published for run in board.results)
    earlier_figures = _figures_on_page(folder)
    blocks: list[_Block] = [_Heading("Leaderboard", 1), _OPENING]
    blocks += [f"{difference}." for difference in differences(board.results)]
    for table in filter(None, map(headline, board.sections)):
        blocks += [table, _TRACKS]
    blocks += (_published_blocks if is_published else _users_blocks)(board.sections, folder)
    blocks += [_Heading("How to read the marks"), _MARKS]
    blocks += dict.fromkeys(_ENFORCED[section.first.anonymous] for section in board.sections)
    details: list[_Block] = [
        section.detail(task)
        for section in board.sections
        if not section.kind.is_ablation
        for task in section.tasks
    ]
    whole = [*blocks, _Heading(_DETAILS), *details]
    if is_published:
        write_atomically(folder / "details.md", _markdown([_Heading(_DETAILS, 1), *details]))
        link = "\n[Each task in detail](details.md) has the other metrics.\n"
        write_atomically(folder / "leaderboard.md", _markdown(blocks) + link)
    else:
        write_atomically(folder / "leaderboard.md", _markdown(whole))
        (folder / "details.md").unlink(missing_ok=True)
    write_latex(folder / "leaderboard.tex", [one for one in whole if isinstance(one, Table)])
    write_atomically(
        folder / "report.html",
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>cv2x-env leaderboard</title>'
        f"<style>{_STYLE}</style>\n{''.join(map(_html, whole))}</html>\n",
    )
    # An outdated figure that stayed in the folder could end up in a paper.
    for stem in earlier_figures - _figures_on_page(folder):
        for path in folder.glob(stem + FIGURES):
            path.rename(superseded_path(path))


def _figures_on_page(folder: Path) -> set[str]:
    """Return the names of the figures that the folder's `leaderboard.md` shows, without endings."""
    page = folder / "leaderboard.md"
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    return set(re.findall(r"^!\[(\w+)\]\(\1\.png\)$", text, re.MULTILINE))


def _users_blocks(sections: Sequence[Section], folder: Path) -> Iterator[_Block]:
    has_several = sum(not section.kind.is_ablation for section in sections) > 1
    for number, section in enumerate(sections):
        yield from _scores(section)
        if (leads := section.newcomers_leads()).rows:
            yield from (_Heading("Your rows against the others", 3), leads, _LEADS)
        if not section.kind.is_ablation:
            suite = re.sub(r"[^a-z0-9]", "", section.first.suite)[:40]
            yield from _write_figures(section, folder, f"_{number}_{suite}" * has_several)


def _published_blocks(sections: Sequence[Section], folder: Path) -> Iterator[_Block]:
    appendix: list[_Block] = []
    for section in sections:
        solved = solved_tasks(section)
        unsolved = [task for task in section.tasks if task not in solved]
        heading = _Heading(section.title, 3)
        if section.kind.is_ablation or not unsolved:
            appendix += [heading, section.scores()]
        elif section.first.suite == TRACK_SUITE or not solved:
            yield from _scores(section, folder)
        else:
            yield from (_Heading(section.title), section.scores(tasks=[ALL_TASKS, *unsolved]))
            appendix += [heading, section.scores(tasks=list(solved))]
    if (table := solved_table(sections)).rows:
        appendix[:0] = [_SOLVED, table]
    if appendix:
        yield from (_Heading("Appendix: solved tasks, and ablations"), *appendix)


def _scores(section: Section, figures_folder: Path | None = None) -> Iterator[_Block]:
    """Yield a section's scores by task. Each track has its own table, and perhaps a figure."""
    yield _Heading(section.title)
    tracks = [name for name in TRACKS if section.on_track(name)]
    for name in tracks:
        track = TRACKS[name]
        policies = section.on_track(name)
        yield _Heading(f"The track {name}", 3)
        yield (
            f"It tests {track.description}. Its rows act through the interface {track.interface}, "
            f"and train on the reward {track.reward} for at most {track.steps:,} steps."
        )
        yield _titled(section.scores(name), name)
        if (leads := section.leads_table(combinations(policies, 2))).rows:
            yield _titled(leads, name)
            yield _LEADS
        if figures_folder:
            yield _write_curves(section, policies + section.baselines, figures_folder, name)
    if section.on_track(OPEN):
        yield from [_Heading("Open rows and rules", 3)] * bool(tracks)
        yield section.scores(OPEN)


def _titled(table: Table, track: str) -> Table:
    """Add the track to a table's title, so that the table still names it if copied into a paper."""
    return table._replace(title=f"Track {track}. {table.title}")


def _write_curves(section: Section, policies: list[str], folder: Path, track: str) -> Path:
    from ..core.charts import save_for_print  # matplotlib is slow to import.
    from .plots import learning_curves

    figure = learning_curves(section, section.tasks, policies=policies)
    return save_for_print(figure, folder, f"learning_curves_{track}").with_suffix(".png")


def _write_figures(section: Section, folder: Path, suffix: str) -> Iterator[_Block]:
    from ..core.charts import Figure, save_for_print  # matplotlib is slow to import.
    from .plots import against_bytes, learning_curves, trade_off

    own = [run for run in section.results if not run.published]
    learning = grouped((run for run in own if run.curve), lambda run: run.task)
    with_return = list(filter(section.has_one_return, learning))
    stating = [run for run in section.results if run.bytes_uploaded is not None]
    with_bytes = list(grouped(stating, lambda run: run.task)) * any(
        not x.published for x in stating
    )
    returns = partial(learning_curves, metric=RETURN)
    charts: list[tuple[str, str, Callable[..., Figure], list[str]]] = [
        ("Learning curves", "learning_curves", learning_curves, section.tasks),
        ("The return during training", "learning_curves_return", returns, with_return),
        (
            "The trade-off between two metrics",
            "capacity_against_satisfied_rate",
            trade_off,
            section.tasks,
        ),
        ("Against the bytes uploaded", "against_bytes", against_bytes, with_bytes),
    ]
    older = section.kind.older_version
    for caption, name, chart, tasks in (one for one in charts if one[-1]):
        yield _Heading(caption, 3)
        yield save_for_print(chart(section, tasks), folder, name + suffix).with_suffix(".png")
        for task in tasks if len(section.tasks) > 1 else ():
            stem = f"{name}_{task}" + f"_version_{older}" * bool(older)
            save_for_print(chart(section, [task]), folder / "by_task", stem, ("pdf",))
    if learning:
        yield _CURVES
    if len(section.drawn) < len(section.policies):
        yield _SOME_DRAWN


def _markdown(blocks: Sequence[_Block]) -> str:
    def text(block: _Block) -> str:
        if isinstance(block, Table):
            return markdown_table(block, "*", "*")
        if isinstance(block, _Heading):
            return f"{'#' * block.level} {markdown_text(block.text)}\n"
        if isinstance(block, Path):
            return f"![{block.stem}]({block.name})\n"
        return f"{markdown_text(block)}\n"

    return "\n".join(map(text, blocks))


def _html(block: _Block) -> str:
    if isinstance(block, Table):
        return html_table(block)
    if isinstance(block, _Heading):
        return f"<h{block.level}>{html.escape(block.text)}</h{block.level}>\n"
    if isinstance(block, Path):
        source = f"data:image/png;base64,{base64.b64encode(block.read_bytes()).decode()}"
        return f'<img alt="{block.stem}" src="{source}">\n'
    return f"<p>{html.escape(block)}</p>\n"

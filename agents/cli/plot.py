"""`cv2x plot`."""

from pathlib import Path

from cv2x_env.benchmark.marks import marked
from cv2x_env.benchmark.own_metrics import free_names
from cv2x_env.benchmark.record_files import read_records
from cv2x_env.benchmark.record_plots import (
    check_plot_folder,
    write_episode_figure,
    write_record_figures,
)
from cv2x_env.core.charts import as_file_name

from .evaluate import evaluate_policies
from .options import EnvironmentOptions, split_name


def command(
    *sources: str,
    options: EnvironmentOptions | None = None,
    episodes: int | None = None,
    seed: int = 0,
    anonymous: bool = False,
    out: Path = Path("runs/plots"),
) -> None:
    """Draw delivery against distance, the CDFs of SINR and latency, and service by agent.

    One episode of each policy is also drawn against time, if the environment supports that.

    Parameters
    ----------
    sources
        Policies as `cv2x evaluate` takes them, or .csv files that its --records wrote. Each source
        gets a line in the figures. NAME=SOURCE gives it another name.
    episodes
        The number of episodes of each policy. By default the task decides.
    seed
        The seed of the drops. Every policy meets the same drops.
    anonymous
        Shuffle the agents that the policies see, as an anonymous task does.
    out
        The folder for the figures (PNG and PDF) and their points (CSV).
    """
    if not sources:
        raise ValueError("name at least one policy or .csv file of records")
    options = options or EnvironmentOptions()
    policies = [source for source in sources if not source.lower().endswith(".csv")]
    if not policies and (
        options != EnvironmentOptions() or episodes is not None or seed or anonymous
    ):
        raise ValueError("records are drawn as they are, so leave out every option but --out")
    check_plot_folder(out)
    played = evaluate_policies(policies, options, episodes, seed, anonymous, records=True)
    evaluated = {result.policy: result for result, _ in played}
    stems = [Path(source).stem for source in sources]
    records = {}
    for source, stem in dict(zip(sources, stems, strict=True)).items():
        name, spec = (source, source) if Path(source).is_file() else split_name(source)
        if name == spec and source not in policies and stems.count(stem) == 1:
            name = stem
        if name in records:
            raise ValueError(f"two sources are named {name!r}")
        records[name] = (
            (evaluated[name].records or {}) if source in policies else read_records(spec)
        )
    written = write_record_figures(records, out)
    files = free_names(evaluated, (), as_file_name)
    for result, series in (one for one in played if one[1]):
        agent = result.scenario.definition.agent_name
        title = marked(result.policy, result.marks)
        name = f"episode_{files[result.policy]}"
        written.append(write_episode_figure(series, agent, title, out, name))
    print(f"Wrote {', '.join(written)} to {out}")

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

from .evaluate import evaluator
from .options import EnvironmentOptions, split_name


def command(
    *sources: str,
    world: EnvironmentOptions | None = None,
    episodes: int | None = None,
    seed: int = 0,
    anonymous: bool = False,
    out: Path = Path("runs/plots"),
) -> None:
    """Draw delivery against distance, the CDFs of SINR and latency, and service by agent.

    For each policy it also draws one episode against time, in the worlds that offer that.

    Parameters
    ----------
    sources
        Policies as for `cv2x evaluate`, or .csv files that its --records wrote; a line for each.
        NAME=SOURCE renames.
    episodes
        For each policy; by default as the task says.
    seed
        Chooses the worlds; they are the same for every policy.
    anonymous
        Scramble the rows that the policies see, as an anonymous task does.
    out
        The folder for the figures (PNG and PDF) and their points (CSV).
    """
    if not sources:
        raise ValueError("name at least one policy or .csv file of records")
    world = world or EnvironmentOptions()
    policies = [source for source in sources if not source.lower().endswith(".csv")]
    if not policies and (
        world != EnvironmentOptions() or episodes is not None or seed or anonymous
    ):
        raise ValueError("records are drawn as they are, so leave out every option but --out")
    check_plot_folder(out)
    played = evaluator(policies, world, episodes, seed, anonymous, records=True)
    judged = {result.policy: result for result, _ in played}
    stems, records = [Path(source).stem for source in sources], {}
    for source, stem in dict(zip(sources, stems, strict=True)).items():
        name, spec = (source, source) if Path(source).is_file() else split_name(source)
        if name == spec and source not in policies and stems.count(stem) == 1:
            name = stem
        if name in records:
            raise ValueError(f"two sources are named {name!r}")
        records[name] = (judged[name].records or {}) if source in policies else read_records(spec)
    written, files = write_record_figures(records, out), free_names(judged, (), as_file_name)
    for result, series in (one for one in played if one[1]):
        agent, title = result.scenario.definition.agent_name, marked(result.policy, result.marks)
        name = f"episode_{files[result.policy]}"
        written.append(write_episode_figure(series, agent, title, out, name))
    print(f"Wrote {', '.join(written)} to {out}")

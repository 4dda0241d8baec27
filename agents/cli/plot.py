"""`cv2x plot`."""

from pathlib import Path

from cv2x_env.benchmark.record_files import read_records
from cv2x_env.benchmark.record_plots import write_record_figures

from .evaluate import judge
from .options import WorldOptions


def command(
    *sources: str,
    world: WorldOptions | None = None,
    episodes: int | None = None,
    seed: int = 0,
    out: Path = Path("runs/plots"),
) -> None:
    """Draw delivery against distance, the CDFs of SINR and latency, and service by agent.

    Parameters
    ----------
    sources
        Policies as for `cv2x evaluate`, or .csv files that its --records wrote; a line for each.
    episodes
        For each policy; by default as the task says.
    seed
        Chooses the worlds; they are the same for every policy.
    out
        The folder for the figures (PNG and PDF) and their points (CSV).
    """
    if not sources:
        raise ValueError("name at least one policy or .csv file of records")
    stems = [Path(source).stem for source in sources]
    records = {}
    for source, stem in zip(sources, stems, strict=True):
        if source.lower().endswith(".csv"):
            records[stem if stems.count(stem) == 1 else source] = read_records(source)
        else:
            records[source] = (
                judge(source, world or WorldOptions(), episodes, seed, False, True).records or {}
            )
    print(f"Wrote {', '.join(write_record_figures(records, out))} to {out}")

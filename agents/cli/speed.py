"""`cv2x speed`."""

import importlib.util
import os
import platform
import re
from pathlib import Path

from cv2x_env.core.versions import versions

from ..experiments.terminal import print_table
from ..studies import speed, world_speed


def command(*, quick: bool = False) -> None:
    """Measure speed and memory on this machine. Close other programs first.

    Parameters
    ----------
    quick
        Fewer rounds, no start-up or training times, and a shorter memory run.
    """
    rounds, steps = (2, 10_000) if quick else (20, 300_000)
    print(f"{_processor()}, {os.cpu_count()} cores; ", end="")
    print(", ".join(f"{name} {version}" for name, version in versions().items()))
    seconds = speed.time_fronts(rounds)
    floor_s = seconds.pop("floor")
    rows = [
        [name, f"{1 / s:,.0f}", f"{speed.PAIRS / s:,.0f}", f"{s / floor_s:.2f}"]
        for name, s in seconds.items()
    ]
    title = f"{speed.PAIRS} pairs, batches of {speed.WORLDS:,}; a floor is {floor_s * 1e6:.2f} µs"
    print_table(title, ["front", "world-steps/s", "agent-steps/s", "floors"], rows)

    one_s, two_s = seconds["BatchEnv, 1 thread"], seconds["BatchEnv, 2 threads"]
    with_shortlist = seconds[speed.SHORTLIST_DENSE] / seconds[speed.RAW_DENSE]
    with_pairs, with_worlds = speed.scaling(rounds // 4 + 1)
    growth = speed.resident_growth_bytes(steps)
    figures = {
        "two threads against one": f"{one_s / two_s:.2f} times as fast",
        "their results": "identical" if speed.threads_agree() else "DIFFERENT",
        "the shortlist and the difference reward": f"{with_shortlist:.2f} times the raw step",
        "100 pairs against 10": f"{with_pairs:.1f} times the time",
        "ten times the worlds": f"{with_worlds:.1f} times the time",
        "memory per world": f"{speed.bytes_per_world() / 1000:.1f} kB",
        f"growth over {steps:,} steps": "unknown" if growth is None else f"{growth / 1000:.0f} kB",
    }
    if not quick and importlib.util.find_spec("sb3_contrib"):
        from ..studies.training_speed import ippo_profile, seconds_to_target, training_rates

        ours, theirs = training_rates(rounds // 8)
        figures["crossroad-scorer's training against SB3's PPO"] = (
            f"{ours / theirs:.1f} times as fast: {ours:,.0f} and {theirs:,.0f} agent-steps/s"
        )
        ours_s, theirs_s = seconds_to_target()
        figures["ippo against MaskablePPO, to 0.90 on light"] = (
            f"{ours_s / theirs_s:.2f} times the time: {ours_s:.1f} and {theirs_s:.1f} s"
        )
        figures["ippo's time"] = ", ".join(f"{x:.0%} {part}" for part, x in ippo_profile().items())
    if not quick and platform.system() == "Linux":
        seconds_taken, peak_bytes = speed.million_records()
        figures["a million records"] = (
            f"{seconds_taken:.1f} s, {peak_bytes / 1e6:.0f} MB at the peak"
        )
    if not quick:
        if importlib.util.find_spec("torch"):
            ours_s, theirs_s = speed.short_runs_seconds()
            figures["20 runs of a factory that imports torch, against uniform"] = (
                f"{theirs_s / ours_s:.1f} times the time: {theirs_s:.1f} and {ours_s:.1f} s"
            )
        cold_s, warm_s = speed.start_up_seconds()
        figures["import and first step"] = f"{warm_s:.2f} s warm, {cold_s:.1f} s cold"
    print_table("Scaling and memory", ["what", "measured"], [list(row) for row in figures.items()])
    for title, measure in (
        ("Manhattan", world_speed.manhattan),
        ("Fading and rate laws", world_speed.variations),
        ("Platoons", world_speed.platoons),
        ("Mixed fleets", world_speed.mixed_fleets),
        ("Sidelink", world_speed.sidelink),
        ("NR sidelink", world_speed.nr_sidelink),
    ):
        print_table(
            title, ["what", "measured"], [list(row) for row in measure(rounds // 4 + 1).items()]
        )

    if peers := speed.time_mobile_env(rounds // 4 + 1):
        slowest_s = max(peers.values())
        rows = [[name, f"{1 / s:,.0f}", f"{slowest_s / s:,.0f}"] for name, s in peers.items()]
        title = "Beside mobile-env, which simulates another model"
        print_table(title, ["environment", "world-steps/s", "times as fast"], rows)


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", details.read_text()) if details.exists() else None
    return named[1] if named else platform.processor() or platform.machine()

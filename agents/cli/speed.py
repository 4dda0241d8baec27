"""`cv2x speed`."""

import os
import platform
import re
from pathlib import Path

from cv2x_env.benchmark.markup import markdown_table
from cv2x_env.core.versions import versions

from ..experiments.terminal import print_table
from ..studies import speed


def command(*, quick: bool = False, markdown: bool = False) -> None:
    """Measure speed and memory on this machine. Close other programs first.

    Parameters
    ----------
    quick
        Measure only once, and skip the timing of whole programs.
    markdown
        Print the tables as Markdown.
    """
    libraries = ", ".join(f"{name} {version}" for name, version in versions().items())
    print(f"{_processor()}, {os.cpu_count()} cores; {libraries}\n")
    rounds = 1 if quick else 8
    tables = [*speed.environment_tables(rounds), *speed.beside_mobile_env(rounds)]
    if not quick:
        tables.append(speed.program_table())
    for table in tables:
        if markdown:
            print(markdown_table(table))
        else:
            print_table(*table)


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", details.read_text()) if details.exists() else None
    return named[1] if named else platform.processor() or platform.machine()

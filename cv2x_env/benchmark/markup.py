"""Tables as Markdown, LaTeX and HTML. Whatever a cell holds stays text."""

import html
import re
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path

from ..core.files import PathLike, write_atomically
from .tables import Best, Table

_COLUMN_LETTERS = 85  # This many letters fit one column of a page, if they are shrunk a little.
_LATEX_WORDS = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum"}
_LATEX_WORDS |= {"<": "textless", ">": "textgreater", "|": "textbar"}


def _one_line(text: str) -> str:
    return " ".join(text.split())


def markdown_text(text: str) -> str:
    """Return the text on one line, escaped so that Markdown shows it as it is."""
    # A bracket is harmless unless a link's address could follow it.
    return re.sub(r"[\\`*_<>|&$~!#]|\](?=[(\[:])", r"\\\g<0>", _one_line(text))


def _latex_text(text: str) -> str:
    def escape(match: re.Match[str]) -> str:
        mark = match[0]
        return f"\\{_LATEX_WORDS[mark]}{{}}" if mark in _LATEX_WORDS else f"\\{mark}"

    escaped = re.sub(r"[\\~^<>|&%$#_{}]", escape, _one_line(text))
    # The \\ that ends the row before would take a leading [ or * as its own argument.
    return f"{{}}{escaped}" if escaped.startswith(("[", "*")) else escaped


def markdown_table(table: Table, opening: str = "## ", closing: str = "") -> str:
    """Return a Markdown table, under its title between `opening` and `closing`."""
    rows = [[markdown_text(cell) for cell in row] for row in (table.header, *table.rows)]
    rows.insert(1, ["---"] * len(table.header))
    body = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"{opening}{markdown_text(table.title)}{closing}\n\n{body}"


def _latex_table(table: Table, label: str) -> str:
    """Return a LaTeX table that needs booktabs and graphicx, with the best values in bold.

    A table that is wider than the line is shrunk. If it would shrink too far, it spans both columns
    of the page.
    """

    def cell(text: str) -> str:
        return rf"\textbf{{{_latex_text(text)}}}" if isinstance(text, Best) else _latex_text(text)

    header, *rows = (" & ".join(map(cell, row)) + r" \\" for row in (table.header, *table.rows))
    letters = sum(
        max(map(len, column)) + 3 for column in zip(table.header, *table.rows, strict=True)
    )
    kind = "table*" if letters > _COLUMN_LETTERS else "table"
    lines = (
        rf"\begin{{{kind}}}\centering\footnotesize % needs \usepackage{{booktabs,graphicx}}",
        rf"\caption{{{_latex_text(table.title)}}}\label{{tab:{label}}}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}\toprule",
        header + r" \midrule",
        *rows,
        rf"\bottomrule\end{{tabular}}}}\end{{{kind}}}",
    )
    return "\n".join(lines) + "\n"


def _slug(title: str) -> str:
    return "-".join(re.findall(r"[a-z0-9]+", re.split(r"[:,]", title.lower())[0])[:6]) or "table"


def write_latex(path: PathLike, tables: Iterable[Table]) -> None:
    """Write tables into one file. Each label is made of its title's first words, and is unique."""
    labelled: dict[str, Table] = {}
    for table in tables:
        labels = (_slug(table.title) + f"-{number}" * (number > 1) for number in count(1))
        labelled[next(label for label in labels if label not in labelled)] = table
    write_atomically(path, "\n".join(_latex_table(x, label) for label, x in labelled.items()))


def write_tables(path: Path, tables: Sequence[Table], opening: str) -> None:
    """Write tables into a Markdown file that begins with `opening`, and into a .tex beside it."""
    write_atomically(path, "\n".join([opening, *map(markdown_table, tables)]))
    write_latex(path.with_suffix(".tex"), tables)


def html_table(table: Table) -> str:
    """Return an HTML table with a caption, and with the best values in bold."""

    def cell(text: str) -> str:
        return f"<b>{html.escape(text)}</b>" if isinstance(text, Best) else html.escape(text)

    def line(tag: str, row: list[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{cell(text)}</{tag}>' for text in row)}</tr>\n"

    body = line("th", table.header) + "".join(line("td", row) for row in table.rows)
    return f"<table>\n<caption>{html.escape(table.title)}</caption>\n{body}</table>\n"

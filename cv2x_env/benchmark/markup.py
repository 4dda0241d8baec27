"""Tables as Markdown, LaTeX and HTML. Whatever a cell holds stays text."""

import html
import re

from .leaderboard import Table

_LATEX_WORDS = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum"}
_LATEX_WORDS |= {"<": "textless", ">": "textgreater", "|": "textbar"}


def _one_line(text: str) -> str:
    return " ".join(text.split())


def markdown_text(text: str) -> str:
    # A bracket is harmless unless a link's address could follow it.
    return re.sub(r"[\\`*_<>|&$~!#]|\](?=[(\[:])", r"\\\g<0>", _one_line(text))


def _latex_text(text: str) -> str:
    def escape(match: re.Match[str]) -> str:
        mark = match[0]
        return f"\\{_LATEX_WORDS[mark]}{{}}" if mark in _LATEX_WORDS else f"\\{mark}"

    escaped = re.sub(r"[\\~^<>|&%$#_{}]", escape, _one_line(text))
    return f"{{}}{escaped}" if escaped.startswith(("[", "*")) else escaped  # else \\ takes it


def markdown_table(table: Table, level: int = 2) -> str:
    """A heading and a pipe table."""
    rows = [[markdown_text(cell) for cell in row] for row in (table.header, *table.rows)]
    rows.insert(1, ["---"] * len(table.header))
    body = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"{'#' * level} {markdown_text(table.title)}\n\n{body}"


def latex_table(table: Table) -> str:
    """A table float, shrunk to the line if it is wider. It needs the graphicx package."""
    header, *rows = (
        " & ".join(map(_latex_text, row)) + r" \\" for row in (table.header, *table.rows)
    )
    lines = (
        r"\begin{table}\centering\small % needs \usepackage{graphicx}",
        rf"\caption{{{_latex_text(table.title)}}}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}\hline",
        header + r" \hline",
        *rows,
        r"\hline\end{tabular}}\end{table}",
    )
    return "\n".join(lines) + "\n"


def html_table(table: Table) -> str:
    """A heading and a table."""

    def line(tag: str, row: list[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in row)}</tr>\n"

    body = line("th", table.header) + "".join(line("td", row) for row in table.rows)
    return f"<h3>{html.escape(table.title)}</h3>\n<table>\n{body}</table>\n"

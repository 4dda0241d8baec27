"""Gather the site's pages in build/pages, where Zensical reads them. `make docs` runs this.

The manual links to files outside docs/, such as the examples. Each of those gets a page, so that
the same links work in the repository and on the site.
"""

import json
import re
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[2]
BUILD = ROOT / "build"
_LANGUAGES = {".py": "python", ".sh": "sh", ".toml": "toml"}


def _copy_folder(source: Path, target: Path, *left_out: str) -> None:
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("__pycache__", *left_out))


def _outside_pages() -> dict[str, str]:
    """The README as the first page, and a page for each other linked file outside docs/."""
    pages = {
        "index.md": (ROOT / "README.md").read_text().replace("](docs/", "]("),
        "CONTRIBUTING.md": (ROOT / "CONTRIBUTING.md").read_text().replace("](docs/", "]("),
    }
    examples = (path for path in (ROOT / "examples").rglob("*") if path.suffix in _LANGUAGES)
    for path in (*examples, ROOT / "LICENSE", ROOT / "CITATION.cff"):
        name = path.relative_to(ROOT).as_posix()
        language = _LANGUAGES.get(path.suffix, "text")
        pages[f"{name}.md"] = f"# `{name}`\n\n```{language}\n{path.read_text()}```\n"
    for path in (ROOT / "examples").glob("*.ipynb"):
        cells = json.loads(path.read_text())["cells"]
        texts = ["".join(cell["source"]).replace("](../docs/", "](../") for cell in cells]
        pages[f"examples/{path.name}.md"] = "\n\n".join(
            f"```python\n{text}\n```" if cell["cell_type"] == "code" else text
            for cell, text in zip(cells, texts, strict=True)
        )
    return pages


def _relinked(text: str) -> str:
    """Point the links to files outside docs/ at their pages."""
    text = re.sub(
        r"\]\((?:\.\./)?((?:\.\./)?examples/[^)]+|LICENSE|CITATION.cff)\)", r"](\1.md)", text
    )
    return text.replace("](../CONTRIBUTING.md", "](CONTRIBUTING.md").replace(
        "../README.md", "index.md"
    )


def gather() -> None:
    """Write build/pages, and build/packages for the API page."""
    # The API page looks for agents/ under the name by which it is installed.
    _copy_folder(ROOT / "agents", BUILD / "packages" / "cv2x_agents", "weights")
    folder = BUILD / "pages"
    _copy_folder(ROOT / "docs", folder, "tools")
    for name, text in _outside_pages().items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    for page in folder.rglob("*.md"):
        page.write_text(_relinked(page.read_text()))


if __name__ == "__main__":
    gather()

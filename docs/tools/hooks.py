"""Hooks for MkDocs, so that the same links work in the repository and on the site."""

import json
import re
import shutil
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
_LANGUAGES = {".py": "python", ".sh": "sh", ".toml": "toml"}


def on_startup(command: str, dirty: bool) -> None:
    """Copy agents/ under the name by which it is installed, as the API page looks for that."""
    copy = ROOT / "build" / "packages" / "cv2x_agents"
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(ROOT / "agents", copy, ignore=shutil.ignore_patterns("__pycache__", "weights"))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README as the first page, and a page for each linked file outside docs/."""
    pages = {
        "index.md": (ROOT / "README.md").read_text().replace("](docs/", "]("),
        "CONTRIBUTING.md": (ROOT / "CONTRIBUTING.md").read_text().replace("](docs/", "]("),
    }
    examples = (path for path in (ROOT / "examples").rglob("*") if path.suffix in _LANGUAGES)
    for path in (*examples, ROOT / "LICENSE", ROOT / "CITATION.cff"):
        name, language = path.relative_to(ROOT).as_posix(), _LANGUAGES.get(path.suffix, "text")
        pages[f"{name}.md"] = f"# `{name}`\n\n```{language}\n{path.read_text()}```\n"
    for path in (ROOT / "examples").glob("*.ipynb"):
        cells = json.loads(path.read_text())["cells"]
        texts = ["".join(cell["source"]).replace("](../docs/", "](../") for cell in cells]
        pages[f"examples/{path.name}.md"] = "\n\n".join(
            f"```python\n{text}\n```" if cell["cell_type"] == "code" else text
            for cell, text in zip(cells, texts, strict=True)
        )
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Point links to those files at their pages."""
    markdown = re.sub(
        r"\]\((?:\.\./)?((?:\.\./)?examples/[^)]+|LICENSE|CITATION.cff)\)", r"](\1.md)", markdown
    )
    return markdown.replace("](../CONTRIBUTING.md", "](CONTRIBUTING.md")

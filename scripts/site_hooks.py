"""MkDocs hooks that add the README, the tutorial and the API reference to `make docs`."""

import importlib
import json
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = ("plmp_gym", "plmp_gym.plots", "baselines", "training")
CASE_MEMBERS = "name, days, steps, step_minutes, example_day, default_bus, risk, notes, select_days"


def on_config(config: Any) -> None:
    """The pages stand in the order of the README's table."""
    config.nav = [{"Home": "index.md"}]
    for kind, links in re.findall(
        r"^\| ([\w ]+) \| (\[.*) \|$", _readme().split("## Docs")[1], re.M
    ):
        pages = [{title: page} for title, page in re.findall(r"\[([^]]+)\]\(([^)]+)\)", links)]
        config.nav.append({kind: pages})
    config.nav[-1]["Reference"].append({"API": "api.md"})
    config.nav.append({"Licences": [{"Code": "licence.md"}, {"Data": "notice.md"}]})


def on_files(files: Files, config: Any) -> Files:
    generated = {
        "index.md": _readme(),
        "tutorial.md": _tutorial(),
        "api.md": _reference(),
        "changelog.md": _read("CHANGELOG.md"),
        "licence.md": _read("LICENSE"),
        "notice.md": _read("plmp_gym/data/NOTICE.md"),
    }
    for name, content in generated.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../plmp_gym/data/NOTICE.md", "](notice.md")


def _read(path: str) -> str:
    return (ROOT / path).read_text(encoding="utf-8")


def _readme() -> str:
    moved = {
        "docs/tutorial.ipynb": "tutorial.md",
        "docs/": "",
        "CHANGELOG.md": "changelog.md",
        "LICENSE": "licence.md",
        "plmp_gym/data/NOTICE.md": "notice.md",
    }
    text = _read("README.md")
    for old, new in moved.items():
        text = text.replace(f"]({old}", f"]({new}")
    return text


def _tutorial() -> str:
    parts = []
    for cell in json.loads(_read("docs/tutorial.ipynb"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
    return "\n\n".join([*parts, "[Download the notebook](tutorial.ipynb)"])


def _reference() -> str:
    lines = ["# API reference", "## Environments", "::: plmp_gym.envs.single.StorageEnv"]
    lines[-1] += "\n    options: {members: false}"
    for package in PACKAGES:
        lines.append(f"## {package}")
        for name in importlib.import_module(package).__all__:
            lines.append(f"::: {package}.{name}")
            if name == "Case":
                lines[-1] += f"\n    options: {{members: [{CASE_MEMBERS}]}}"
    return "\n\n".join(lines)

"""The examples and the docs' Python run, and the docs' links lead somewhere."""

import json
import re
import runpy
import sys

import pytest

from baselines import Benchmark
from tests import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    "own_device": "day-ahead",
    "own_policy": "patient",
    "read_market": "line 8-9",
    "record_dataset": "41 days",
    "size_home": "fuse holds",
    "train_dqn": "dqn",
    "train_fleet": "shared ppo",
}


def python_in(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_in(page)], ids=lambda page: page.name
)
def test_the_docs_python_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if page.name == "README.md":
        from stable_baselines3 import PPO

        learn = PPO.learn  # One rollout shows that it runs. The tutorial's test trains for real.
        monkeypatch.setattr(PPO, "learn", lambda model, steps: learn(model, 1))
    for code in python_in(page):
        exec(compile(code, page.name, "exec"), {})
        assert ("hindsight" in capsys.readouterr().out) == ("print(" in code)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
@pytest.mark.filterwarnings("ignore:.*is set to None")
def test_the_examples_run(path, tmp_path, monkeypatch, capsys):
    if path.stem == "record_dataset":
        pytest.importorskip("minari")
        monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setattr(sys, "argv", [path.name, "1000"])
    runpy.run_path(str(path), run_name="__main__")
    assert EXAMPLES[path.stem] in capsys.readouterr().out


@pytest.mark.slow
def test_the_tutorial_runs_and_shows_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook, names = json.loads((ROOT / "docs" / "tutorial.ipynb").read_text("utf-8")), {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), cell["id"], "exec"), names)
    rows = Benchmark.load("scores.json").tasks["PLMP-Paper-v0"].rows
    assert rows["my ppo"].score < rows["bolder"].score < 100
    assert names["diagnosis"].table(by="mistake")["loss"].idxmax() == "too little"
    assert 0 < names["savings"].saving["mine"].mean() < names["savings"].saving["markov-dp"].mean()
    assert names["bills"].profit["mine"].mean() < names["bills"].profit["lsmc"].mean()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            ]


def test_every_case_key_is_documented():
    from pydantic import BaseModel

    from plmp_gym.readers.case_file import schema

    models = [
        kind
        for kind in vars(schema).values()
        if isinstance(kind, type) and issubclass(kind, BaseModel)
    ]
    keys = {key for model in models if model is not BaseModel for key in model.model_fields}
    pages = ("case-file.md", "file-formats.md")
    text = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in pages)
    assert len(keys) > 30
    assert not [key for key in keys if not re.search(rf"`\[*{key}\]*`", text)]

"""The manual's examples run, and print what their comments say."""

import os
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
import torch

from mltorch._cli import main
from tests.multiway import trilinear
from tests.simulated import noisy

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def as_anchor(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.fixture
def files(rng):
    """Those that the commands speak of."""
    (X, sd), names = noisy(rng), [f"s{k}" for k in range(30)]
    for name, values in {"data": X, "uncertainty": sd, "new": X + sd}.items():
        pd.DataFrame(values, names, range(400, 424, 2)).to_csv(f"{name}.csv")
    pd.DataFrame({"fat": X.sum(1)}, names).to_csv("references.csv")
    Path("eems").mkdir()
    for name, values in zip(names, trilinear(rng)[0], strict=False):
        pd.DataFrame(values, range(400, 408), range(300, 307)).to_csv(f"eems/{name}.csv")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, capsys):
    torch.manual_seed(1)  # not the pages' seed: one that needs it must set it
    has_data = bool(os.environ.get("MLTORCH_DATA"))
    code = "\n".join(b for b in blocks(page, "python") if has_data or "MLTORCH_DATA" not in b)
    exec(compile(code, str(page), "exec"), {})
    promised = re.findall(r"^ *print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == promised


def test_commands(files):
    lines = "".join(block for page in PAGES for block in blocks(page, "console")).splitlines()
    assert {main(shlex.split(line.removeprefix("$ mltorch"))) for line in lines} == {0}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        text = (page.parent / (path or page.name)).read_text(encoding="utf-8", errors="replace")
        headings = re.findall(r"^#+ (.*)$", text, re.MULTILINE)
        assert anchor in ["", *map(as_anchor, headings)]

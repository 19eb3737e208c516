"""The tutorial runs from top to bottom, and its commands print what it shows."""

import re
from pathlib import Path

import pytest

from dbcd_sklearn.cli import main

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d[\d.]*(?:e[-+]\d+)?")


def test_the_tutorial_shows_its_real_output(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for language, text in BLOCK.findall(PAGE.read_text(encoding="utf-8")):
        if language != "console":
            exec(text, {})
            continue
        command, _, shown = text.replace("\\\n", "").partition("\n")
        assert main(command.split()[2:]) == 0
        out, err = capsys.readouterr()
        # The solver's settings and its work may change, and the model does not.
        found, shown = (
            re.sub("(Settings|Duality gap|Coefficients).*", "", t) for t in (err + out, shown)
        )
        assert NUMBER.sub("#", found).split() == NUMBER.sub("#", shown).split()
        found, shown = (list(map(float, NUMBER.findall(t))) for t in (found, shown))
        assert found == pytest.approx(shown, rel=0.03)
    assert Path("tutorial.png").exists()

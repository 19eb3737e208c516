"""The manual and the README say what the package does."""

import contextlib
import inspect
import io
import re
import textwrap
from pathlib import Path

import pytest

import dbcd_sklearn
from dbcd_sklearn.cli.options import parse

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDE = sorted((ROOT / "docs" / "architecture").glob("*.md"))
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
#: The manual names these flags of mpirun, Slurm and pip.
FOREIGN_FLAGS = {
    *("--bind-to", "--map-by", "--oversubscribe", "--group"),
    *("--cpu-bind", "--cpus-per-task", "--kill-on-bad-exit", "--nodes", "--ntasks-per-node"),
    *("--signal", "--time"),
}


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES + GUIDE if "```python" in read(page)],
    ids=lambda page: page.name,
)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    """A page's blocks share a namespace. Code that cannot run alone is fenced as `py`."""
    monkeypatch.chdir(tmp_path)
    text, namespace = read(page), {"__name__": "__main__"}
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python")
    for block in blocks:
        # Blank lines make a traceback point at the page's own line.
        padding = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(padding + textwrap.dedent(block[1]), str(page), "exec"), namespace)


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    targets = {ROOT / target for target in re.findall(r"\]\(([^)#:]+)[)#]", read(PAGES[0]))}
    assert {page for page in PAGES[1:] if page.name != "index.md"} <= targets
    # Sphinx checks the figures, which the manual shows too.
    assert [target for target in targets if target.suffix != ".png" and not target.exists()] == []


def test_the_api_page_lists_exactly_the_public_names():
    public = set()
    for name in dbcd_sklearn.__all__:
        value = getattr(dbcd_sklearn, name)
        inner = [f"{name}.{each}" for each in value.__all__] if inspect.ismodule(value) else [name]
        public.update(f"dbcd_sklearn.{each}" for each in inner)
    text = read(ROOT / "docs" / "api.md")
    assert set(re.findall(r"\{obj\}`~([\w.]+)`", text)) == public
    described = set()
    for section in text.split(".. currentmodule:: ")[1:]:
        module = section.split()[0]
        described.update(f"{module}.{name}" for name in re.findall(r"auto\w+:: (\w+)", section))
    assert described == public


@pytest.mark.parametrize("page", PAGES + GUIDE, ids=lambda page: page.name)
def test_source_files_that_a_page_names_exist(page):
    package = ROOT / "dbcd_sklearn"
    homes = (ROOT, package, package / "solver")
    folders = {path.name for home in homes for path in home.iterdir() if path.is_dir()}
    paths = re.findall(r"`([\w.]+/[\w./-]*)`", read(page))
    # What a command builds or measures need not be there.
    paths = [path for path in paths if not re.match(r"\.venv|docs/_build|benchmarks/results", path)]
    ours = [path for path in paths if path.split("/")[0] in folders]
    assert [path for path in ours if not any((home / path).exists() for home in homes)] == []


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z0-9-]*", text))


@pytest.fixture(scope="module")
def known_flags():
    """Those that the command's help lists, and those that the project's scripts declare."""
    helps = io.StringIO()
    for command in ("fit", "evaluate", "predict", "export", "show"):
        with contextlib.redirect_stdout(helps), pytest.raises(SystemExit):
            parse([command, "--help"])
    folders = ("benchmarks", "examples", "tools")
    scripts = "".join(read(path) for folder in folders for path in (ROOT / folder).rglob("*.py"))
    declared = re.findall(r'add_argument\(\s*"(--[\w-]+)"', scripts)
    return flags_in(helps.getvalue()), set(declared)


@pytest.mark.parametrize("page", PAGES + GUIDE, ids=lambda page: page.name)
def test_flags_that_a_page_names_exist(page, known_flags):
    of_command, of_scripts = known_flags
    text = read(page).replace("\\\n", " ")
    assert flags_in(text) <= of_command | of_scripts | FOREIGN_FLAGS
    commands = re.findall(r"dbcd (?:fit|evaluate|predict|export|show) [^`\n]*", text)
    assert flags_in(" ".join(commands)) <= of_command

"""Runs the examples of the docstrings, the README and the manual; those of a page in order and in one namespace."""

import doctest
import importlib
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
EXAMPLE = re.compile(r"^(?P<skip><!-- not run -->\n+)?```python\n(?P<code>.*?)^```$", re.MULTILINE | re.DOTALL)


def script_of(text):
    """Return a page's examples, each on the lines that it has in the page."""
    script = ""
    for example in EXAMPLE.finditer(text):
        if not example["skip"]:
            script += "\n" * (text.count("\n", 0, example.start()) + 1 - script.count("\n")) + example["code"]
    return script


PAGES = {path: path.read_text(encoding="utf-8") for path in [README, *sorted(ROOT.glob("docs/*.md"))]}


def test_examples_are_found_on_their_lines_unless_marked():
    page = "Text\n```python\na = 1\n```\n<!-- not run -->\n```python\nb\n```\n```sh\nc\n```\n```python\nd\n```\n"
    assert {n: line for n, line in enumerate(script_of(page).splitlines(), 1) if line} == {3: "a = 1", 13: "d"}


def test_the_readmes_example_is_the_first_of_a_page_that_runs():
    (example,) = EXAMPLE.finditer(PAGES[README])
    assert example["code"] == EXAMPLE.search(PAGES[ROOT / "docs/clouds.md"])["code"]


@pytest.mark.parametrize(
    "page", [path for path, text in PAGES.items() if script_of(text) and path != README], ids=lambda path: path.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    script = tmp_path / f"{page.stem}_examples.py"
    script.write_text(script_of(PAGES[page]), encoding="utf-8")
    runpy.run_path(str(script), run_name="__main__")


def test_links_lead_to_files_and_headings():
    def anchors(text):
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", text)}

    for page, text in PAGES.items():
        prose = re.sub(r"(?ms)^```.*?^```$", "", text)
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            assert not anchor or anchor in anchors(PAGES[target]), (page.name, file, anchor)


WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("ttgp/**/*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_docstrings_examples_give_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted > 0
    assert failed == 0


def test_ci_runs_the_readmes_test_command():
    command = (ROOT / ".ci/run").read_text().splitlines()[-1]
    assert command in PAGES[README]

"""Runs every example script, and every Python block of the manual."""

import linecache
import re
import runpy
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture
def scratch_folder(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


# Another instruction set gives other draws, of which a few may diverge or look doubtful.
@pytest.mark.filterwarnings("ignore::fastmc.ConvergenceWarning", "ignore:FigureCanvasAgg")
@pytest.mark.filterwarnings("ignore::FutureWarning:arviz", "ignore::DeprecationWarning:arviz")
@pytest.mark.usefixtures("scratch_folder")
class TestCode:
    @pytest.mark.parametrize("page", list(filter(blocks_of, PAGES)), ids=lambda page: page.name)
    def test_blocks_run_in_order(self, page):
        namespace = {"__name__": "manual"}
        for number, block in enumerate(blocks_of(page), 1):
            name = f"{page.name}, block {number}"
            # The tracer reads the source there, as it does in a notebook.
            linecache.cache[name] = len(block), None, block.splitlines(True), name
            exec(compile(block, name, "exec"), namespace)

    @pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda s: s.name)
    def test_example_prints_its_result(self, script, capsys):
        runpy.run_path(str(script), run_name="__main__")
        assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    ("page", "folder", "prefix"),
    [
        ("architecture.md", "csrc", "csrc/"),
        ("architecture.md", "fastmc", ""),
        ("developers/extending-the-tracer.md", "fastmc/trace", ""),
    ],
)
def test_tables_of_folders_match_the_tree(page, folder, prefix):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    listed = re.findall(rf"^\| `{prefix}(\w+)/` \|", text, re.M)
    sources = [*ROOT.glob(f"{folder}/*/__init__.py"), *ROOT.glob(f"{folder}/*/*.h")]
    assert set(listed) == {path.parent.name for path in sources}

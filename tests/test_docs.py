import doctest
import pkgutil
import re
from pathlib import Path

import nbformat
import pytest
import torch
from nbclient import NotebookClient

import torch6dma
from docs import build

DOCS = Path(build.__file__).parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
EXPLAINED = """compare optimize evaluate score rank_aps estimate_csi load_site load_design load_policy Ring Panel System
    Solver Channel Objective StatisticalCSI optim.CSSCA optim.ConstrainedCSSCA problems.maximize
    problems.minimize problems.maximize_min problems.VariableKind problems.random_paths as_instances"""


def examples(page):
    return re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_the_page_of_settings_is_current_and_has_the_defaults_of_a_run():
    assert build.PAGE.read_text() == build.settings(), "Run make docs."
    assert "`scenario.num_aps=10` | M, the access points; 100 for book" in build.settings()


@pytest.mark.parametrize("name", EXPLAINED.split())
def test_a_main_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = pkgutil.resolve_name(f"torch6dma.{name}").__doc__, {"torch": torch, "torch6dma": torch6dma}
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
    assert outcome.attempted > outcome.failed == 0


def test_the_readmes_own_model():
    exec(examples("../README.md")[0], names := {"__name__": __name__})
    assert names["results"]["6dma"].mean > names["results"]["fpa"].mean


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_readmes_own_problem():
    exec(examples("../README.md")[1], names := {})
    even = torch.full((20, 4, 3), (10 / 12) ** 0.5 + 0j)
    assert (names["best"].value > names["sum_rate"](names["best"].x | {"w": even}, names["data"]) + 5).all()
    assert names["best"].backend == "torch"  # A first try must not wait for the compiler.


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_guide_to_problems_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples("problems.md") + examples("paper.md")), names := {})
    assert (names["best"].value > names["fpa"].value).all()
    assert names["frugal"].converged.all()
    assert names["fair"].converged.all()
    assert (tmp_path / "rate.tex").exists()
    assert (tmp_path / "map.csv").exists()


def test_the_tutorial_runs_and_shows_its_figures(tmp_path):
    notebook = nbformat.read(DOCS / "tutorial.ipynb", 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    assert sum("<table>" in output.get("data", {}).get("text/html", "") for output in outputs) == 3
    assert not [output for output in outputs if "Warning" in output.get("text", "")]


def test_the_python_page_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples("python.md")), {})
    assert "saved_weights" in capsys.readouterr().out
    assert (tmp_path / "outputs/mine/report.html").exists()


def test_the_manuals_own_channel_and_objective(capsys):
    exec("\n".join(examples("extending.md")[:2]), names := {"__name__": __name__})
    assert names["results"].designs["6dma"].extra["gain"].mean() > 0.9
    assert "Objective" in capsys.readouterr().out


def test_the_manuals_own_bounds():
    exec(
        "from dataclasses import dataclass\nimport torch6dma\n" + examples("extending.md")[2],
        names := {"__name__": __name__},
    )
    depth, pitch = names["deep"].positions[..., 1], names["deep"].orientations[..., 0].rad2deg()
    assert 0.1 < depth.abs().max() <= 0.25
    assert pitch.min() < -6 and pitch.max() <= 5


def test_the_manuals_own_network():
    exec("\n".join(examples("policy.md")), names := {})
    assert names["results"]["policy"].mean > names["results"]["fpa"].mean


def test_the_manuals_own_scheme():
    exec(examples("extending.md")[4], names := {})
    results = names["results"]
    assert results["tilted"].mean > results["fpa"].mean
    assert results.designs["tilted"].orientations[..., 0].unique().tolist() == [pytest.approx(-0.1)]
    assert "tilted" in [text.get_text() for text in results.figures()["cdf"].legends[0].get_texts()]


def test_the_manuals_optimizers_reach_what_their_comments_say():
    exec("\n".join(examples("optimizers.md")), names := {})
    assert (names["network"](names["inputs"]).argmax(1) == names["labels"]).double().mean() > 0.98
    assert names["x"].tolist() == pytest.approx([2, -1], abs=0.1)
    assert names["w"].tolist() == pytest.approx([2.5, -1.5], abs=0.1)


def test_the_manuals_channel_that_does_not_fade():
    exec(examples("field.md")[0], names := {"__name__": __name__})
    csi, system = torch6dma.Ring("dense").csi(2), names["frozen"]
    channel = system.ensemble(csi, system.home(csi)).response.sum(-1).transpose(2, 3).flatten(1, 2).to(torch.complex128)
    errors = torch.linalg.inv(channel.mH @ channel + torch.eye(10)).diagonal(0, 1, 2).real
    torch.testing.assert_close(
        torch6dma.evaluate(csi, system=system, samples=3).rates, -errors.log2(), atol=1e-4, rtol=0
    )


def test_the_manuals_ranking(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch6dma, "etoile", lambda: torch6dma.Ring("dense", 2, 2).csi(2))  # Etoile takes a minute.
    exec(examples("hardware.md")[0], {})
    assert len((tmp_path / "outputs/motors.csv").read_text().splitlines()) == 4


def test_no_python_block_is_left_without_a_test():
    counts = {page.stem: len(examples(page)) for page in PAGES if examples(page)}
    assert counts == {
        "README": 2,
        "extending": 5,
        "field": 1,
        "hardware": 1,
        "optimizers": 3,
        "paper": 1,
        "policy": 2,
        "problems": 3,
        "python": 5,
    }


@pytest.mark.parametrize("page", [*PAGES, DOCS.parent / "benchmarks/README.md"], ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / file if file else page
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor and target.exists() else []
        if not target.exists() or (
            anchor and anchor not in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
        ):
            broken.append(f"{file}#{anchor}")
    assert not broken

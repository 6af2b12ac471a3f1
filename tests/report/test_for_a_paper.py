"""Figures at their printed size, and the files for LaTeX."""

import itertools
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import torch
import yaml
from matplotlib.text import Text

import torch6dma
from torch6dma import Channel, Clusters, Panel, Pilots, Radio, Ring, Scheme, Solver, System, compare
from torch6dma.problems import Math, sweep
from torch6dma.report import latex, methods, names, redraw, style
from torch6dma.schemes import SCHEMES

ROOT = Path(__file__).parents[2]
NASTY = r"[a]_b & 100% $x$ #1 {y} ~^\input{z} <|> --"


@pytest.fixture(scope="module")
def results():
    site = torch6dma.etoile()
    schemes = ["centralized_fpa", "fpa", "6dma", "swarm", Scheme("my_one"), Scheme("my_two")]
    return compare(site, solver=Solver(iterations=3), drops=2, schemes=schemes, samples=16, curve_points=3)


@pytest.mark.parametrize(("size", "inches", "points"), [("column", 3.486, 8), ("slide", 10, 16)])
def test_text_is_large_enough_inside_the_figure_and_apart(results, size, inches, points):
    for name, figure in results.figures(size).items():
        hidden = set()
        for axes in figure.axes:
            for axis in (axes.xaxis, axes.yaxis):
                low, high = sorted(axis.get_view_interval())
                ticks = (
                    tick
                    for tick in axis.majorTicks
                    if not (axes.get_visible() and low <= (tick.get_loc() or 0) <= high)
                )
                hidden |= {tick.label1 for tick in (*ticks, *axis.majorTicks[len(axis.get_majorticklocs()) :])}
        texts = [text for text in figure.findobj(Text) if text.get_visible() and text.get_text() and text not in hidden]
        boxes = [(text.get_text(), text.get_window_extent()) for text in texts]
        assert figure.get_figwidth() == inches
        assert min(text.get_fontsize() for text in texts) >= points
        assert not [
            word for word, box in boxes if not all(figure.bbox.padded(1).contains(*p) for p in box.corners())
        ], name
        assert not [
            (a, b) for (a, one), (b, two) in itertools.combinations(boxes, 2) if one.padded(-0.5).overlaps(two)
        ], name


def test_curves_differ_without_colour(results):
    assert style.SCHEMES.keys() == SCHEMES.keys() <= names.SCHEMES.keys()
    assert len({marker for _, marker, _ in style.SCHEMES.values()}) == len(SCHEMES)
    figure = results.figures()["convergence"]
    assert len({line.get_marker() for line in figure.axes[0].lines}) == 6
    assert figure.legends[0].get_texts()[0].get_text() == "Fixed antennas, centralized MMSE"
    assert "Fixed antennas [fpa]" in str(results)


def test_another_size_is_drawn_from_saved_results(results, tmp_path, command):
    folder = results.save(tmp_path / "run")
    assert command("report", folder, "--size=two-column").code == 0
    assert (folder / "figures/two-column/cdf.csv").read_text() == (folder / "figures/cdf.csv").read_text()
    assert "size is 'huge'" in command("report", folder, "--size=huge").err


def test_the_files_hold_the_numbers_the_set_up_and_every_cited_work(results, tmp_path):
    folder = results.save(tmp_path) / "latex"
    table, text, works = ((folder / name).read_text() for name in ("table.tex", "methods.tex", "references.bib"))
    assert rf"my\_one & {results['fpa'].mean:.2f} $\pm$" in table
    assert all(
        words in text
        for words in ("10 single-antenna users", "3 steps of 16", "same 2 drops", "16 fading samples a drop")
    )
    assert "starting poses" not in text
    cited = {key for keys in re.findall(r"\\cite\{(.*?)\}", text) for key in keys.split(",")}
    assert cited == set(re.findall(r"@\w+\{(\w+),", works)) >= {"zhang2026cellfree", "kennedy1995particle", "sionna"}
    assert latex.bibliography(key for keys in methods.CITES.values() for key in keys)


@pytest.mark.filterwarnings("ignore:No panel hears anyone")
def test_no_changed_setting_goes_unsaid(tmp_path):
    system = System(
        Panel(1, 2, fixed=True), "lp_mmse", Pilots(2, boost_db=3), clusters=Clusters("pilot"), channel=Channel(xpr_db=5)
    )
    results = compare(
        Ring("uniform", 2, 2),
        system,
        Solver.preset("paper", weight_step=0.5),
        radio=Radio(30),
        drops=1,
        schemes=["6dma"],
    )
    text = (results.save(tmp_path) / "latex/methods.tex").read_text().replace("\\_", "_")
    said = (
        "LP-MMSE",
        "30 dBm",
        "Algorithm 1",
        "solver.weight_step=0.5",
        "pilots.boost_db=3",
        "It has no motors",
        "channel.xpr_db=5",
    )
    assert [words for words in said if words not in text] == []


def test_results_of_earlier_releases_get_their_files_too(tmp_path):
    for index, found in enumerate(
        [next((ROOT / "tests/data/format1").rglob(name)) for name in ("results.json", "study.json")]
    ):
        (tmp_path / str(index)).mkdir()
        redraw(Path(shutil.copy(found, tmp_path / str(index))).parent)
        assert "zhang2026cellfree" in (tmp_path / f"{index}/latex/references.bib").read_text()


def test_users_text_is_escaped():
    assert latex.escaped("a_b -3 50% [x]") == r"a\_b $-$3 50\% {[}x{]}"


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex and pdftotext")
def test_it_compiles(results, tmp_path):
    folder = results.save(tmp_path) / "latex"
    (folder / "nasty.tex").write_text(latex.table_tex(latex.Table("n a", NASTY, ["x"], [["y"], [NASTY]])))
    body = r"\input{methods}\input{table}\input{nasty}\bibliographystyle{plain}\bibliography{references}"
    (folder / "main.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    for line in ("pdflatex -halt-on-error main", "bibtex main", "pdflatex -halt-on-error main", "pdftotext main.pdf"):
        subprocess.run(line.split(), cwd=folder, check=True, capture_output=True, stdin=subprocess.DEVNULL)
    assert all(
        part in (folder / "main.txt").read_text() for part in ("& 100% $x$ #1 {y}", r"\input{z}", "Particle swarm")
    )


def test_the_citation_file_has_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == torch6dma.__version__


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX with IEEEtran")
@pytest.mark.figures
@pytest.mark.parametrize("methods", [1, 2, 3, 6])
def test_a_sweeps_table_and_figure_fit_in_ieeetran(methods, tmp_path):
    numbers = torch.rand(9) * 100
    named = {f"The rival with the number {n}": lambda value, n=n: numbers * (value + n) for n in range(methods)}
    sweep([1, 20], named, Math("Users $K$"), save=tmp_path / "users")
    body = r"\input{users.tex}\begin{figure}\centering\includegraphics{users.pdf}\end{figure}Text"
    preamble = r"\documentclass[conference]{IEEEtran}\usepackage{booktabs,graphicx}"
    (tmp_path / "paper.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    log = subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True, text=True).stdout
    if "IEEEtran.cls' not found" in log:
        pytest.skip("needs IEEEtran")
    assert "Output written" in log
    assert "Overfull" not in log

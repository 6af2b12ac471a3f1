"""Every command in the README and the guides, as it is written there but on little work."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from examples import testbed_file
from torch6dma import read_aps
from torch6dma.experiment import check

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LITTLE = ["drops=2", "solver.iterations=2", "evaluation.samples=16", "evaluation.curve_points=2"]
SMALL_RING = ["scenario.num_aps=2", "scenario.num_users=3"]
SHORTER = {
    "run": LITTLE,
    "study": LITTLE + SMALL_RING,
    "policy": ["policy=smoke"],
    "check": ["--drops=1", "--no-compile"],
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def write_users_files(folder):
    """The files that the pages leave to their reader, or show in another block."""
    (folder / "torch6dma").symlink_to(ROOT / "torch6dma")
    (folder / "users.yaml").write_text(blocks(ROOT / "docs/studies.md", "yaml")[0])
    (folder / "rzf.py").write_text(blocks(ROOT / "docs/extending.md", "python")[3])
    grid = [(azimuth, zenith) for azimuth in range(0, 360, 30) for zenith in range(0, 181, 30)]
    rows = [f"{azimuth} {zenith} {12 * np.cos(np.radians(zenith)) - 6:.2f}" for azimuth, zenith in grid]
    (folder / "patch.txt").write_text("\n".join(["azimuth_deg zenith_deg gain_dbi", *rows]))
    testbed_file.main()


def shortened(name, arguments):
    line = " ".join(arguments)
    if "cluster.executor=slurm" in line:  # tests/experiment/test_real_slurm.py submits such a study.
        return [*arguments, "--cfg", "job"]
    if "--config-name" in line:
        return arguments
    typed = [each for each in arguments if not each.startswith("drops=")]
    more = SMALL_RING if "scenario=book" in line else []
    return [*typed, *SHORTER.get(name, []), *more]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")], ids=lambda page: page.name)
def test_a_pages_commands_run(page, command, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(check, "ROUND_SECONDS", 0)
    write_users_files(tmp_path)
    if page.name == "running.md":
        assert command("run", *LITTLE, "hydra.run.dir=outputs/first").code == 0
    for line in "".join(blocks(page, "sh")).splitlines():
        program, script, *arguments = shlex.split(line, comments=True)
        if program == "pip":  # `.ci/run` installs the package.
            continue
        if program == "torch6dma":
            assert command("run", script, *shortened("run", arguments)).code == 0
        elif program == "torch6dma-gallery":  # tests/problems/test_gallery.py runs the examples.
            assert command("gallery", script, "--copy").code == 0
        elif program == "make":
            subprocess.run(["make", "--dry-run", script, *arguments], cwd=ROOT, check=True, capture_output=True)
        else:
            done = command(name := Path(script).stem, *shortened(name, arguments))
            assert (program, done.code) == ("python", 0), f"{line}\n{done.err}"


def test_the_table_of_panels_is_read(tmp_path):
    (tmp_path / "aps.csv").write_text(blocks(ROOT / "docs/hardware.md", "csv")[0])
    cuts = (
        f"{name} 360\n" + "".join(f"{a} {min(a, 360 - a) / 9:.1f}\n" for a in range(360))
        for name in ("HORIZONTAL", "VERTICAL")
    )
    (tmp_path / "sector.msi").write_text("GAIN 12 dBi\n" + "".join(cuts))
    panels = read_aps(tmp_path / "aps.csv").panels
    assert (list(panels["roof"]["rotation_deg"]), panels["lamp"]["fixed"]) == ([0, 0, 60], True)


@pytest.mark.figures
def test_the_latex_document_finds_its_files(command, tmp_path):
    assert command("run", *LITTLE, "schemes=[fpa,6dma]", "hydra.run.dir=out").code == 0
    assert imread(tmp_path / "out/figures/cdf.png").shape[1] == 1050  # a column, at about 300 dpi
    (document,) = blocks(ROOT / "docs/running.md", "latex")
    names = re.findall(r"{((?:latex|figures)/\w+)}", document)
    assert len(names) == 4 and all(any((tmp_path / "out").glob(f"{name}.*")) for name in names)
    if shutil.which("kpsewhich") and subprocess.run(["kpsewhich", "IEEEtran.cls"], capture_output=True).stdout:
        (tmp_path / "out/paper.tex").write_text(document)
        subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path / "out", check=True, capture_output=True)

"""A drop has its own users."""

import csv
import re

import numpy as np
import pytest
import torch

from torch6dma import Objective, Solver, System, compare, etoile, evaluate, load_design, load_site, score
from torch6dma.hardware import Design
from torch6dma.scenarios.sites.load import ETOILE
from torch6dma.system import SavedDesign

SHORT = {"solver": Solver(iterations=10), "schemes": ["fpa", "6dma"], "samples": 64}
APS = "ap,x_m,y_m,z_m,boresight_azimuth_deg,downtilt_deg\nA,0,0,10,36,5\nB,100,0,10,180,5\n"
PATHS = """drop,ap,user,azimuth_deg,zenith_deg,gain_db
x,A,a,20,95,-100
x,B,b,150,94,-99
x,A,mute,0,90,-inf
y,B,c,200,93,-104
z,A,d,40,95,-102
z,B,a,165,98,-97
"""


@pytest.fixture
def site(tmp_path):
    (tmp_path / "aps.csv").write_text(APS)
    (tmp_path / "paths.csv").write_text(PATHS)
    return load_site(tmp_path / "aps.csv", tmp_path / "paths.csv")


def test_etoile_with_a_label_for_each_drop_is_etoile(tmp_path):
    for name, pattern in (("paths", r"(?m)^(\d),(AP\d+,)(UE\d+)"), ("users", r"(?m)^(\d),()(UE\d+)")):
        (tmp_path / f"{name}.csv").write_text(re.sub(pattern, r"\1,\2\3-\1", (ETOILE / f"{name}.csv").read_text()))
    own = load_site(ETOILE / "aps.csv", tmp_path / "paths.csv", tmp_path / "users.csv")
    mine, theirs = (compare(each, schemes=["fpa"]).record for each in (own, etoile()))
    assert own.csi().power.shape == etoile().csi().power.shape
    assert mine["schemes"]["fpa"]["fifth_percentile_user_rate"] == pytest.approx(4.58, abs=0.1)
    for drop, (labels, rates) in enumerate(zip(mine["users"], mine["schemes"]["fpa"]["user_rates"], strict=True)):
        expected = dict(zip(theirs["users"], theirs["schemes"]["fpa"]["user_rates"][drop], strict=True))
        assert rates == pytest.approx([expected[label.removesuffix(f"-{drop}")] for label in labels], abs=0.25)
    assert mine["layout"]["users"]["UE1-0"] == theirs["layout"]["users"]["UE1"]


def test_absent_users_count_nowhere_and_unheard_ones_do(site, tmp_path):
    fair = Objective("proportional_fair", weights=[1, 2, 3, 4, 5], min_rate=50)
    results = compare(site, System(power_range_db=10), objective=fair, **SHORT)
    entry, rates = results["fpa"], results["fpa"].user_rates
    assert results.record["users"] == [["a", "b", "mute"], ["c", "", ""], ["d", "a", ""]]
    assert np.isnan(rates).tolist() == (~site.csi().present).tolist() == [[0, 0, 0], [0, 1, 1], [0, 0, 1]]
    assert rates[0, 2] == 0
    assert entry["fifth_percentile_user_rate"] == pytest.approx(np.nanpercentile(rates, 5))
    pairs = ["xa", "xb", "xmute", "yc", "zd", "za"]
    assert [user["drop"] + user["user"] for user in entry["under_min_rate"]] == pairs
    weights = np.array([[1, 2, 3], [4, 0, 0], [5, 1, 0]])
    assert entry["utility"]["mean"] == pytest.approx(np.nansum(weights * np.log(rates + 1e-3)) / 3, rel=1e-5)
    assert entry["fronthaul"]["total"] == round(2 * (3 * 197 + 199 + 2 * 198) / 3)

    folder = results.save(tmp_path / "out")
    assert [
        row["drop"] + row["user"] for row in csv.DictReader((folder / "designs/fpa_power.csv").read_text().splitlines())
    ] == pairs
    assert f"<td>a</td><td>{(rates[0, 0] + rates[2, 1]) / 2:.2f}</td>" in (folder / "report.html").read_text()
    saved = load_design(folder / "designs/6dma.npz")
    assert saved.users[2] == ("d", "a", "")
    np.testing.assert_allclose(score(saved)["saved_weights"].user_rates, results["6dma"].user_rates, rtol=1e-5)


def test_saved_tables_and_slices_keep_the_users(site, tmp_path):
    site.save(tmp_path / "saved")
    again = load_site(tmp_path / "saved/aps.csv", tmp_path / "saved/paths.csv").csi()
    torch.testing.assert_close(vars(again), vars(site.csi()))
    assert again[2].origin.users_of(0) == ("d", "a", "")
    assert again.perturbed(0.1).present.sum() == 6


def test_a_design_with_a_place_for_every_user_of_the_site_still_opens(site, tmp_path):
    csi, slots = site.csi(), site.csi().slots
    design = System().fit(csi, System().home(csi))
    wide = torch.zeros(3, 2, 5, 5, dtype=torch.complex64)
    for drop, row in enumerate(slots):
        users = row[row >= 0]
        wide[drop, :, users[:, None], users] = design.weights[drop, :, : len(users), : len(users)]
    stored = Design(design.positions, design.orientations, wide)
    SavedDesign(stored, site.aps.labels, site.users, site.drops).save(tmp_path / "wide.npz")
    torch.testing.assert_close(evaluate(csi, load_design(tmp_path / "wide.npz")).rates, evaluate(csi, design).rates)


def test_many_drops_cost_what_their_largest_does(tmp_path):
    (tmp_path / "aps.csv").write_text(APS)
    rows = (f"{drop},u{drop}-{user},{20 + user},{drop % 50 + 5},1.5" for drop in range(2000) for user in range(10))
    (tmp_path / "users.csv").write_text("\n".join(["drop,user,x_m,y_m,z_m", *rows, ""]))
    site = load_site(tmp_path / "aps.csv", users=tmp_path / "users.csv")
    assert site.csi([1999]).power.shape == (1, 2, 10, 6)
    assert site.to_site().csi([1999]).origin.users_of(0)[-1] == "u1999-9"
    assert compare(site, schemes=["fpa"], samples=16, chunk_drops=1000)["fpa"].user_rates.shape == (2000, 10)

"""Tracers' files and datasets, without the tracers. The scene's own phases are 0° in sight and 150° by the ground."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from torch6dma import (
    Channel,
    InputError,
    Panel,
    Radio,
    System,
    evaluate,
    from_deepmimo,
    from_insite,
    from_nist_qd,
    load_site,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = Path(__file__).parents[1] / "data/hardware_and_tracers"
STREET = DATA / "street.paths.t001_01.r002.p2m"
RADIO = Radio(carrier_ghz=28)


def dataset(phase=lambda values: values, power=0.0, **about):
    parts = json.loads((DATA / "insite_matrices.json").read_text())
    for part in parts:
        part.update({name: np.array(values) for name, values in part.items() if name != "rt_params"})
        part.update(phase=phase(part["phase"]), power=part["power"] + power, rt_params=part["rt_params"] | about)
    return parts


def imported(parts):
    return from_deepmimo(parts, "users", users=[0, 1, 2])


def check_scene(site):
    assert np.exp(1j * np.radians(site.paths.phase_deg)) == pytest.approx(
        np.exp(1j * np.radians([0, 150] * 6)), abs=0.01
    )
    assert site.paths.gain_db[:2] == pytest.approx([-94.9, -101.0], abs=0.05)
    rate = evaluate(site.csi(radio=RADIO), system=System(channel=Channel("traced"))).sum_rate.item()
    assert rate == pytest.approx(34.46, abs=0.01)


def test_deepmimos_phases_and_powers_by_tracer():
    check_scene(imported(dataset()))
    budget = {"tx_power_dbw": -10, "tx_gain_db": 5, "rx_gain_db": 2}
    check_scene(imported(dataset(np.negative, -3, raytracer_name="MATLAB Ray Tracing", **budget)))
    check_scene(imported(dataset(lambda x: 0 * x + [0, 150], raytracer_name="Sionna Ray Tracing")))


def test_an_unknown_tracer_is_read_by_its_lines_of_sight_or_loses_its_phases():
    with pytest.warns(UserWarning, match="'Mine' is unknown|lines of sight show") as caught:
        check_scene(imported(dataset(np.negative, raytracer_name="Mine")))
    assert len(caught) == 2
    with pytest.warns(UserWarning, match="is unknown"):
        site = imported(dataset(lambda x: x + 60, raytracer_name="Mine"))
    with pytest.raises(InputError, match="needs a site whose paths all have phase_deg"):
        evaluate(site.csi(radio=RADIO), system=System(channel=Channel("traced")))
    with pytest.raises(InputError, match="different tracers or frequencies"):
        imported([dataset()[0], dataset(frequency=3e9)[1]])


def test_tables_keep_the_carrier_and_the_traces_polarisation(tmp_path):
    site = imported(dataset())
    site.slant_deg = 90.0
    site.save(tmp_path)
    again = load_site(*(tmp_path / f"{name}.csv" for name in ("aps", "paths", "users")))
    assert (again.carrier_ghz, again.slant_deg) == (28, 90)
    with pytest.warns(UserWarning, match="traced at 28 GHz"):
        again.csi()
    csi, perfect = again.csi(radio=RADIO), Channel(xpr_db=60)
    plain, along, across = (
        evaluate(csi, system=System(Panel(polarization=z), channel=perfect)) for z in ("none", 90, 0)
    )
    torch.testing.assert_close(along.rates, plain.rates, rtol=1e-3, atol=0)
    assert across.sum_rate < 0.01 * along.sum_rate


def test_insite_without_phases():
    site, clean = (
        from_insite(DATA, -37, 5, tx_power_dbm=30, carrier_ghz=20),
        load_site(DATA / "aps.csv", DATA / "paths.csv"),
    )
    assert (site.aps.labels, site.users[0], site.paths.phase_deg) == (("t001_01",), "r002-1", None)
    torch.testing.assert_close(site.csi().power, clean.csi().power[:, :1], rtol=2e-3, atol=0)
    torch.testing.assert_close(site.csi().directions, clean.csi().directions[:, :1], rtol=0, atol=2e-4)
    assert site.positions_m[0, 1].tolist() == [12, -8, 1.5]
    with pytest.warns(UserWarning, match=r"lines of sight are -10\.0 dB from free space"):
        from_insite(STREET, -37, 5, tx_power_dbm=40, carrier_ghz=20)


def test_insite_with_phases_a_silent_receiver_and_aps_that_receive(tmp_path):
    for number, part in enumerate(dataset(), 1):
        lines, tx = ["# a header"] * 21 + ["4"], " ".join(map(str, part["tx_pos"][0]))
        for k, place in enumerate(part["rx_pos"]):
            lines += [f"{k + 1} 2", "-70 1.7e-07 0"]
            for l in range(2):
                values = [part[name][k, l] for name in ("power", "phase", "delay", "aod_el", "aod_az")]
                lines.append(" ".join(map(str, [l + 1, l, *values[:3], 80, 10, *values[3:]])))
                lines += ["Tx-R-Rx" if l else "Tx-Rx", tx, *["0 0 0"] * l, " ".join(map(str, place))]
        (tmp_path / f"city.paths.t00{number}_01.r002.p2m").write_text("\r\n".join([*lines, "4 0", ""]))
    (tmp_path / "city.paths.t001_01.r001.p2m").write_text("between APs, and not read")
    check_scene(from_insite(tmp_path, "users", tx_power_dbm=0, carrier_ghz=28, users=[0, 1, 2]))
    rates = evaluate(from_insite(tmp_path, "users", tx_power_dbm=0, carrier_ghz=28).csi(radio=RADIO)).rates
    assert (rates[0] > 0).tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: text.rindex("Tx-R-Rx")], "ends before a path's interactions"),
        (lambda text: text.replace("   82.1541", ""), "line 5 .* expected a path's 8 or 9 numbers"),
        (lambda text: text + text, "more after the last receiver"),
    ],
)
def test_a_damaged_insite_file(tmp_path, change, message):
    (tmp_path / STREET.name).write_text(change(STREET.read_text()))
    with pytest.raises(InputError, match=message):
        from_insite(tmp_path, 0, tx_power_dbm=30, carrier_ghz=20)


@pytest.fixture
def qd(tmp_path):
    """The scene as nodes 0 and 1 with users 2 to 4. In a second time step, only the line of sight of user 2 is left."""
    (output := tmp_path / "Output/Ns3/QdFiles/qdOutput.json").parent.mkdir(parents=True)
    (tmp_path / "Output/Visualizer").mkdir()
    lines, parts = [], dataset()
    for tx, part in enumerate(parts):
        for k in range(3):
            names = {"Delay": "delay", "Gain": "power", "Phase": "phase", "AODEL": "aod_el", "AODAZ": "aod_az"}
            link = {key: [part[name][k].tolist(), [] if k else part[name][k, 0]] for key, name in names.items()}
            lines += [{"TX": tx, "RX": k + 2, "PAA_TX": 0, "PAA_RX": 0, **link}, {"TX": k + 2, "RX": tx}]
    output.write_text("".join(f"{json.dumps(line)}\n" for line in lines))
    places = [*(part["tx_pos"][0] for part in parts), *parts[0]["rx_pos"]]
    nodes = [{"Node": n, "Position": [p.tolist()] * 2, "Rotation": [[0, 0, 0]] * 2} for n, p in enumerate(places)]
    (tmp_path / "Output/Visualizer/NodePositions.json").write_text("\n".join(map(json.dumps, nodes)))
    return output


def test_nist_qd(qd, tmp_path):
    site, expected = from_nist_qd(tmp_path, [-37, 143], aps=[0, 1], carrier_ghz=28), imported(dataset())
    assert (site.aps.labels, site.users, site.drops) == (("0", "1"), ("2", "3", "4"), ("0", "1"))
    for name in ("gain_db", "azimuth_deg", "zenith_deg", "delay_ns"):
        assert getattr(site.paths, name)[:12] == pytest.approx(getattr(expected.paths, name))
    assert (site.csi([1], RADIO).power > 0).sum((0, 1, 3)).tolist() == [2, 0, 0]
    assert site.positions_m[1].tolist() == expected.positions_m[0].tolist()
    shutil.rmtree(tmp_path / "Output/Visualizer")
    with pytest.raises(InputError, match="Name it with positions="):
        from_nist_qd(qd, 0, aps=[0, 1], carrier_ghz=28)
    alone = from_nist_qd(qd, [-37, 143], aps=[0, 1], carrier_ghz=28, ap_positions_m=expected.aps.positions_m)
    assert torch.equal(alone.csi(radio=RADIO).power, site.csi(radio=RADIO).power)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("Ns3/QdFiles/qdOutput.json", '"PAA_TX": 0', '"PAA_TX": 1', "several arrays"),
        ("Ns3/QdFiles/qdOutput.json", "AODEL", "other", "not a link of Q-D"),
        ("Ns3/QdFiles/qdOutput.json", "]]}", "", "damaged or cut off"),
        ("Visualizer/NodePositions.json", "[[0, 0, 0]", "[[1, 0, 0]", "node 0 is rotated"),
    ],
)
def test_what_is_refused_of_nist_qd(qd, tmp_path, file, old, new, message):
    (path := tmp_path / "Output" / file).write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        from_nist_qd(qd, "users", aps=[0, 1], carrier_ghz=28)


def one_qd_link(folder, delays, gains, azimuths, orientation=0.0):
    """An AP at the origin, and a user 10 m along +x. Delays are in units of that distance over c."""
    (output := folder / "Output/Ns3/QdFiles/qdOutput.json").parent.mkdir(parents=True)
    (folder / "Output/Visualizer").mkdir()
    free_db = -20 * np.log10(4 * np.pi * 10 * 60e9 / 299_792_458)
    paths = {
        "Delay": [[10 / 299_792_458 * each for each in delays]],
        "Gain": [[free_db + each for each in gains]],
        "AODEL": [[90.0] * len(delays)],
        "AODAZ": [azimuths],
    }
    output.write_text(json.dumps({"TX": 0, "RX": 1, **paths}))
    nodes = [
        {"Node": n, "Position": [[10 * n, 0, 2]], "Orientation": [orientation * (1 - n), 0, 1 * n]} for n in (0, 1)
    ]
    for name in ("NodePositions", "PAAPosition"):
        (folder / f"Output/Visualizer/{name}.json").write_text("\n".join(map(json.dumps, nodes)))
    return folder


@pytest.mark.parametrize("delay", [299_792_458 / 3e8, 1.0, 1.000325])
def test_a_wrong_carrier_shows_whatever_the_tracers_speed_of_light(tmp_path, delay):
    with pytest.warns(UserWarning, match=r"lines of sight are -6\.6 dB from free space"):
        from_nist_qd(one_qd_link(tmp_path, [delay], [0], [0]), "users", aps=[0], carrier_ghz=28)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("paths", [([0.99931, 1.0], [0, -25], [0.3, 0.5]), ([1.0], [-25], [3.3])])
def test_a_diffuse_ray_is_no_line_of_sight_and_computed_mounts_are_not_radians(tmp_path, paths):
    site = from_nist_qd(one_qd_link(tmp_path, *paths), "users", aps=[0], carrier_ghz=60)
    assert site.aps.boresight_azimuth_deg[0] == pytest.approx(paths[2][0], abs=0.05)


def test_a_turned_array_of_an_ap_is_refused(tmp_path):
    with pytest.raises(InputError, match="the array of node 0 is turned"):
        from_nist_qd(one_qd_link(tmp_path, [1], [0], [300], orientation=1.05), "users", aps=[0], carrier_ghz=60)


@pytest.mark.parametrize(("text", "message"), [('{"Node": "0", "Orientation": ["1"]}', "is turned"), ("", "is empty")])
def test_a_turned_array_cannot_hide_in_its_file(tmp_path, text, message):
    folder = one_qd_link(tmp_path, [1], [0], [300], orientation=1.05)
    next(tmp_path.rglob("PAAPosition.json")).write_text(text)
    with pytest.raises(InputError, match=message):
        from_nist_qd(folder, "users", aps=[0], carrier_ghz=60)


def test_insite_runs_are_drops(tmp_path):
    folders = [tmp_path / "run0", tmp_path / "run1"]
    for folder in folders:
        folder.mkdir()
        shutil.copy(STREET, folder)
    one, two = (from_insite(files, -37, 5, tx_power_dbm=30, carrier_ghz=20) for files in (STREET, folders))
    assert (two.drops, two.users) == (("0", "1"), one.users)
    assert torch.equal(two.csi().power, one.csi().power.repeat(2, 1, 1, 1))
    picked = from_insite(folders, -37, 5, tx_power_dbm=30, carrier_ghz=20, users=[[0], [1]]).csi().link_gains
    torch.testing.assert_close(picked.flatten(), one.csi().link_gains[0, 0, :2])
    with pytest.raises(InputError, match="one for each of 2 runs"):
        from_insite(folders, -37, 5, tx_power_dbm=30, carrier_ghz=20, users=[[0], [1], [0]])

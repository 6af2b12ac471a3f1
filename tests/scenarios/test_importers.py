"""Against the real sionna-rt and deepmimo packages: make test-importers."""

import warnings

import numpy as np
import pytest
import torch

from torch6dma import Channel, Design, InputError, Panel, Radio, System, from_deepmimo, from_sionna, load_site
from torch6dma.channel import array_response, isotropic, rotation_matrix, tr38901

pytestmark = [
    pytest.mark.external,
    pytest.mark.filterwarnings("ignore:Conversion of an array:DeprecationWarning:deepmimo.*"),  # DeepMIMO's own code
]
APS, USERS = [[-30.0, 5.0, 10.0], [25.0, -4.0, 8.0]], [[0.0, 2.0, 1.5], [12.0, -3.0, 1.5], [-10.0, 0.0, 1.5]]
MOUNTS = ([-10.0, 160.0], [5.0, 12.0])
UNIT_BUDGET = Radio(0.0, 0.0)


def trace(aps_transmit, ap_array=None, orientations=((0, 0, 0),) * 2, aps=APS, **options):
    from sionna import rt

    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 20e9
    single = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    arrays, kinds = (ap_array or single, single), (rt.Transmitter, rt.Receiver)
    scene.tx_array, scene.rx_array = arrays if aps_transmit else arrays[::-1]
    for i, position in enumerate(aps):
        scene.add(kinds[not aps_transmit](f"ap{i}", position, orientation=list(map(float, orientations[i]))))
    for i, position in enumerate(USERS):
        scene.add(kinds[aps_transmit](f"user{i}", position))
    options = {"max_depth": 1, "refraction": False, "samples_per_src": 100_000, **options}
    return scene, rt.PathSolver()(scene, **options)


def covariance(csi, positions, orientations, pattern=isotropic):
    response = array_response(csi, positions, orientations, pattern, "torch")
    return response @ response.mH


@pytest.mark.parametrize("synthetic", [True, False])
def test_both_directions_give_one_site(synthetic, tmp_path):
    up = from_sionna(trace(False, synthetic_array=synthetic)[1], *MOUNTS, aps_are="receivers")
    down = from_sionna([trace(True)[1]], *MOUNTS, aps_are="transmitters")
    down.save(tmp_path)
    saved = load_site(tmp_path / "aps.csv", tmp_path / "paths.csv", tmp_path / "users.csv")
    pose = torch.randn(4, 3), torch.zeros(3)
    torch.testing.assert_close(covariance(up.csi(), *pose), covariance(saved.csi(), *pose), rtol=0, atol=0.3)
    np.testing.assert_allclose(saved.user_positions(0), USERS, atol=1e-5)
    distance = np.linalg.norm(np.subtract(APS[0], USERS[0]))
    assert up.csi(radio=UNIT_BUDGET).power[0, 0, 0, 0] == pytest.approx(
        (0.01499 / (4 * np.pi * distance)) ** 2, rel=1e-3
    )


def test_array_response_matches_sionnas_for_a_rotated_moved_array():
    import mitsuba as mi
    from scipy.spatial.transform import Rotation
    from sionna import rt

    site = from_sionna(trace(False)[1], *MOUNTS, aps_are="receivers")
    positions, orientations = torch.randn(5, 3).double() * torch.tensor([3, 0, 3]), 0.3 * torch.randn(2, 3).double()
    # Sionna's boresight is +x and ours is +y.
    swap = Rotation.from_euler("z", 90, degrees=True).as_matrix()
    angles = Rotation.from_matrix((site.aps.mounts() @ rotation_matrix(orientations)).numpy() @ swap).as_euler("ZYX")
    for name, pattern in (("iso", isotropic), ("tr38901", tr38901)):
        array = rt.PlanarArray(num_rows=1, num_cols=5, pattern=name, polarization="VH")
        array.normalized_positions = mi.Point3f(*(positions.numpy() @ swap).T.tolist())
        real, imag = trace(False, array, angles)[1].a
        theirs = torch.tensor(np.array(real) + 1j * np.array(imag))[:, :, :, 0].unflatten(1, (2, 5))
        expected = torch.einsum("mpakl,mpbkl->mkab", theirs, theirs.conj())  # both polarisations hold all the power
        ours = covariance(site.csi(radio=UNIT_BUDGET, dtype=torch.float64), positions, orientations, pattern)[0]
        assert (ours - expected).abs().max() < 0.01 * expected.abs().max()


def test_spherical_wavefronts_match_a_trace_to_each_antenna():
    """Without a synthetic array, Sionna finds each antenna's own paths. The panel is 0.9 m wide, and users 20 m off."""
    import mitsuba as mi
    from sionna import rt

    site = from_sionna(trace(False)[1], 0.0, aps_are="receivers")
    positions = (60 * torch.rand(5, 3).double() - 30) * torch.tensor([1, 0, 1])
    array = rt.PlanarArray(num_rows=1, num_cols=5, pattern="iso", polarization="V")
    array.normalized_positions = mi.Point3f(*(positions @ site.aps.mounts()[0].T).T.tolist())
    paths = trace(False, array, synthetic_array=False)[1]
    size, seconds = np.array(paths.a[0]) + 1j * np.array(paths.a[1]), np.array(paths.tau, dtype=float)
    theirs = torch.tensor((size * np.exp(-2j * np.pi * 20e9 * seconds)).sum(-1)[..., 0]).transpose(1, 2)
    csi, design = site.csi(radio=Radio(0.0, 0.0, subcarriers=1), dtype=torch.float64), Design(positions, torch.zeros(3))
    errors = {}
    for name in ("plane", "spherical"):
        ours = System(Panel(1, 5, pattern="isotropic"), channel=Channel("traced", wavefront=name)).ensemble(csi, design)
        errors[name] = ((ours.response[0, ..., 0] - theirs).norm() / theirs.norm()).item()
    print(errors)
    assert errors["spherical"] < 0.03
    assert errors["plane"] > 0.5


def test_traces_that_would_count_the_antenna_twice_are_refused():
    from sionna import rt

    for columns, pattern in ((2, "iso"), (1, "tr38901")):
        paths = trace(False, rt.PlanarArray(num_rows=1, num_cols=columns, pattern=pattern, polarization="V"))[1]
        with pytest.raises(InputError, match="one isotropic antenna"):
            from_sionna(paths, *MOUNTS, aps_are="receivers")
    with pytest.raises(InputError, match="no path"):
        from_sionna(trace(False, los=False, max_depth=0)[1], *MOUNTS, aps_are="receivers")


def antenna(polarization, columns=1):
    from sionna import rt

    return rt.PlanarArray(num_rows=1, num_cols=columns, pattern="iso", polarization=polarization)


@pytest.mark.parametrize("transmit", [False, True])
def test_tilted_devices_and_mismatched_polarisations_are_named(transmit):
    def site(array=None, turn=(0, 0, 0), told=False, **options):
        scene, paths = trace(transmit, array, [turn] * 2, **options)
        return from_sionna(
            paths, *MOUNTS, aps_are="transmitters" if transmit else "receivers", scene=scene if told else None
        )

    torch.testing.assert_close(site(turn=(1.0, 0, 0), told=True).csi().power, site().csi().power, rtol=1e-3, atol=1e-4)
    with pytest.raises(InputError, match="under free space, so a device is tilted"):
        site(turn=(1.5, 0.8, 0))
    with pytest.warns(UserWarning, match="a device is tilted"):
        site(turn=(1.5, 0.15, 0))
    with pytest.raises(InputError, match="'ap0' is tilted"):
        site(turn=(0, 0.1, 0), told=True, los=False)
    for polarization in ("H", "cross"):
        with pytest.raises(InputError, match="polarisation loss"):
            site(antenna(polarization))
    both = site(antenna("VH"))
    torch.testing.assert_close(both.csi().power, site().csi().power, rtol=1e-3, atol=1e-4)
    assert both.paths.cross_gain_db.max() > -150


def converted(scene, paths, synthetic=True, **loading):
    """The data set is made by DeepMIMO's own converter, so its units, angles and order are DeepMIMO's."""
    import deepmimo
    from deepmimo.exporters.sionna_exporter import sionna_exporter

    settings = {"max_depth": 1, "los": True, "specular_reflection": True, "diffuse_reflection": False}
    settings.update(refraction=False, samples_per_src=100_000, synthetic_array=synthetic)
    sionna_exporter(scene, [paths], settings, "traced")
    return deepmimo.load(deepmimo.convert("traced", scenario_name="canyon", overwrite=True), **loading)


def test_deepmimo_gives_the_site_that_sionna_traced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene, paths = trace(True, aps=APS[::-1])  # The converter turns this order round.
    dataset, mounts = converted(scene, paths), [angles[::-1] for angles in MOUNTS]
    order = [int(np.linalg.norm(dataset[0].rx_pos - user, axis=1).argmin()) for user in USERS]
    expected = from_sionna([paths] * 2, *mounts, aps_are="transmitters")
    site = from_deepmimo(dataset, *mounts, users=[order, order], ap_positions_m=APS[::-1])
    torch.testing.assert_close(vars(site.csi()), vars(expected.csi()), rtol=1e-3, atol=1e-4)
    for name in ("phase_deg", "delay_ns"):
        np.testing.assert_allclose(getattr(site.paths, name), getattr(expected.paths, name), atol=0.01)
    with pytest.warns(UserWarning) as caught:
        from_deepmimo(dataset, *mounts, users=order)
    assert ["sorts" in str(caught[0].message), "from behind" in str(caught[1].message)] == [True, True]
    facing = from_deepmimo(dataset, "users", users=order).aps.boresight_azimuth_deg
    assert np.abs((facing - [-10, 175] + 180) % 360 - 180).max() < 15

    dataset[0].power[order[1], 1:] = np.nan  # as DeepMIMO pads a short link
    ragged = from_deepmimo(dataset, "users", users=[order, order[:1]]).csi()
    assert ((ragged.power[0, 0, 1] > 0).sum(), ragged.present.sum()) == (1, 4)
    with pytest.raises(InputError, match="indices from 0 to 2"):
        from_deepmimo(dataset, 0, users=[3])
    with pytest.raises(InputError, match="No traced AP is at"):
        from_deepmimo(dataset, 0, users=order, ap_positions_m=[[0, 0, 0]])


def test_the_elements_of_an_array_are_not_aps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dataset = converted(*trace(True, antenna("V", 4), aps=APS[:1], synthetic_array=False), synthetic=False)
    with pytest.raises(InputError, match=r"7\.5 mm apart, so they are elements of one array"):
        from_deepmimo(dataset, 0, users=[0, 1])
    assert len(from_deepmimo(dataset, 0, users=[0, 1], ap_positions_m=APS[:1]).aps.labels) == 1


def test_the_advice_on_receiver_sets_works(tmp_path, monkeypatch):
    import deepmimo
    from deepmimo.exporters.sionna_exporter import sionna_exporter
    from sionna import rt

    monkeypatch.chdir(tmp_path)
    scene, to_users = trace(True)
    for name in list(scene.receivers):
        scene.remove(name)
    for i, position in enumerate(APS):
        scene.add(rt.Receiver(f"at{i}", position))
    settings = {"max_depth": 1, "los": True, "specular_reflection": True, "diffuse_reflection": False}
    settings.update(refraction=False, samples_per_src=100_000, synthetic_array=True)
    sionna_exporter(scene, [rt.PathSolver()(scene, **settings), to_users], settings, "traced")
    name = deepmimo.convert("traced", scenario_name="canyon", overwrite=True)
    with pytest.raises(InputError, match=r"rx_sets=\[1\]"):
        from_deepmimo(deepmimo.load(name, rx_sets="all"), "users", users=[2, 3])
    assert from_deepmimo(deepmimo.load(name, rx_sets=[1]), "users", users=[2, 3]).csi().power.any()


def aodt_export(folder, users):
    """Write the tables that DeepMIMO's AODT converter reads: each RU's direct paths, in its own order of users."""
    import pandas as pd

    def point(metres):
        return dict(zip("123", (100.0 * np.array(metres)).tolist(), strict=True))

    links = [(ru, ue) for ru in range(2) for ue in ([0, 1, 2], [2, 0])[ru]]
    ids = [{"time_idx": 0, "ru_id": ru, "ue_id": ue} for ru, ue in links]
    metres = [np.linalg.norm(np.subtract(APS[ru], users[ue])) for ru, ue in links]
    panel = {"panel_id": 0, "panel_name": "p", "antenna_names": ["a"], "antenna_pattern_indices": [0]}
    panel.update(dict.fromkeys(("frequencies", "thetas", "phis"), (0.0,)), reference_freq=20e9, dual_polarized=False)
    panel.update({f"{a}_{b}": 1 for a in ("num_loc_antenna", "antenna_spacing") for b in ("horz", "vert")})
    panel.update(antenna_roll_angle_first_polz=0, antenna_roll_angle_second_polz=0)
    device = {"radiated_power": 1, "mech_tilt": 0, "panel": [0]}
    ru = {**device, **dict.fromkeys(("mech_azimuth", "subcarrier_spacing", "fft_size", "du_id", "du_manual_assign"), 0)}
    ue = {
        **device,
        **dict.fromkeys(("is_manual", "is_manual_mobility", "height", "is_indoor_mobility", "bler_target"), 0),
    }
    ue.update({f"{a}_{b}": [0] for a in ("waypoint", "trajectory") for b in ("ids", "points", "stops", "speeds")})
    ue.update({name: [0] for name in ("batch_indices", "route_orientations", "route_speeds", "route_times")})
    material = dict.fromkeys(("itu_r_p2040_a", "itu_r_p2040_b", "itu_r_p2040_c", "itu_r_p2040_d", "thickness_m"), 1.0)
    material.update(dict.fromkeys(("scattering_xpd", "rms_roughness", "scattering_coeff", "lambda_r"), 0.0))
    tables = {
        "scenario": [{"num_scene_interactions_per_ray": 1, "num_emitted_rays_in_thousands": 1, "slots_per_batch": 1}],
        "panels": [panel],
        "patterns": [{"pattern_id": 0, "pattern_type": 0}],
        "materials": [{**material, "label": "wall", "exponent_alpha_r": 1, "exponent_alpha_i": 1}],
        "rus": [{**ru, "ID": i, "position": place} for i, place in enumerate(APS)],
        "ues": [{**ue, "ID": i, "route_positions": [[point(place)]]} for i, place in enumerate(users)],
        "raypaths": [
            {**key, "points": [point(APS[ru]), point(users[ue])], "interaction_types": ["emission", "reception"]}
            for key, (ru, ue) in zip(ids, links, strict=True)
        ],
        "cirs": [
            {**key, "ue_ant_el": 0, "cir_re": [0.015 / (4 * np.pi * d)], "cir_im": [0.0], "cir_delay": [d / 3e8]}
            for key, d in zip(ids, metres, strict=True)
        ],
    }
    folder.mkdir()
    for name, rows in tables.items():
        pd.DataFrame(rows).to_parquet(folder / f"{name}.parquet")


@pytest.mark.parametrize("height", [1.5, 25.0])  # Users above the APs give elevations that could pass for zeniths.
def test_aodt_elevations_point_at_the_users(tmp_path, monkeypatch, height):
    import deepmimo
    from deepmimo.converters.aodt.aodt_converter import aodt_rt_converter

    monkeypatch.chdir(tmp_path)
    users = [[x, y, height] for x, y, _ in USERS]
    aodt_export(tmp_path / "sim", users)
    dataset = deepmimo.load(aodt_rt_converter("sim", vis_scene=False), rx_sets={2: [0, 1]})
    with pytest.warns(UserWarning, match="The phases of the tracer"):
        warnings.filterwarnings("ignore", ".*Are they swapped")
        site = from_deepmimo(dataset, 90, users=[0, 1, 2])
    csi, lines = site.csi(), torch.tensor(users) - torch.tensor(APS)[:, None]
    heard = csi.power[0, :, :, 0] > 0
    assert heard.tolist() == [[True, True, False], [True, False, True]]
    torch.testing.assert_close(csi.directions[0, :, :, 0][heard], torch.nn.functional.normalize(lines, dim=-1)[heard])


def test_example(tmp_path, capsys):
    from examples import sionna_site

    sionna_site.main(str(tmp_path))
    words = capsys.readouterr().out.replace(",", "").split()
    assert float(words[3]) > float(words[1]) > 0
    assert len(load_site(tmp_path / "aps.csv", tmp_path / "paths.csv").drops) == 3


@pytest.mark.parametrize("aps_transmit", [False, True])
def test_polarised_channel_matches_sionnas_for_a_rotated_antenna(aps_transmit):
    from scipy.spatial.transform import Rotation
    from sionna import rt

    both, upright = (rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization=kind) for kind in ("VH", "V"))
    roles = "transmitters" if aps_transmit else "receivers"
    site = from_sionna(trace(aps_transmit, both, max_depth=2)[1], *MOUNTS, aps_are=roles)
    orientations = torch.tensor([[0.3, 0.9, -0.2], [-0.4, -0.6, 0.5]]).double()
    swap = Rotation.from_euler("z", 90, degrees=True).as_matrix()
    angles = Rotation.from_matrix((site.aps.mounts() @ rotation_matrix(orientations)).numpy() @ swap).as_euler("ZYX")
    paths = trace(aps_transmit, upright, angles, max_depth=2)[1]
    amplitudes = (np.array(paths.a[0]) + 1j * np.array(paths.a[1]))[:, 0, :, 0]
    expected = (amplitudes * np.exp(-2j * np.pi * 20e9 * np.array(paths.tau, float))).sum(-1)
    system = System(Panel(1, 1, pattern="isotropic", polarization="vertical"), channel=Channel("traced"))
    csi = site.csi(radio=Radio(0, 0, subcarriers=1), dtype=torch.float64)
    ours = system.ensemble(csi, Design(torch.zeros(1, 3), orientations)).response[0, :, :, 0, 0].numpy()
    np.testing.assert_allclose(ours, expected.T if aps_transmit else expected, atol=0.005 * abs(expected).max())


def test_a_horizontal_trace_suits_a_horizontal_element():
    from sionna import rt

    scene, _ = trace(False)
    scene.tx_array = scene.rx_array = antenna("H")
    with pytest.warns(UserWarning, match="horizontally polarised"):
        site = from_sionna(rt.PathSolver()(scene, max_depth=0), MOUNTS[0], aps_are="receivers")
    systems = (System(Panel(polarization=slant)) for slant in ("none", 90, "vertical"))
    plain, along, across = (each.ensemble(site.csi(), each.home(site.csi())).response.abs() for each in systems)
    torch.testing.assert_close(along, plain)
    assert across.max() < 1e-3 * plain.max()


def test_matlabs_rays_through_deepmimo_and_a_trimmed_dataset(tmp_path, monkeypatch):
    import deepmimo
    from deepmimo.converters.matlab_rt import convert_matlab_rt_json

    from tests.scenarios.test_tracer_files import DATA, check_scene, imported

    monkeypatch.chdir(tmp_path)
    options = {"scenario_root": tmp_path / "deepmimo_scenarios", "scenario_name": "rays", "tx_power_dbw": -10}
    convert_matlab_rt_json(DATA / "matlab_rays.json", **options)
    check_scene(imported(dataset := deepmimo.load("rays")))
    assert imported(dataset.trim(path_depth=0)).paths.phase_deg == pytest.approx([0] * 6, abs=0.2)

"""Against the real sionna-rt and deepmimo packages: make test-importers."""

import numpy as np
import pytest
import torch

from torch6dma import InputError, Radio, from_deepmimo, from_sionna, load_site
from torch6dma.channel import array_response, isotropic, rotation_matrix, tr38901

pytestmark = pytest.mark.external
APS, USERS = [[-30.0, 5.0, 10.0], [25.0, -4.0, 8.0]], [[0.0, 2.0, 1.5], [12.0, -3.0, 1.5], [-10.0, 0.0, 1.5]]
MOUNTS = ([-10.0, 160.0], [5.0, 12.0])
UNIT_BUDGET = Radio(0.0, 0.0)


def trace(aps_transmit, ap_array=None, orientations=((0, 0, 0),) * 2, **options):
    from sionna import rt

    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 20e9
    single = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    arrays, kinds = (ap_array or single, single), (rt.Transmitter, rt.Receiver)
    scene.tx_array, scene.rx_array = arrays if aps_transmit else arrays[::-1]
    for i, position in enumerate(APS):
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


def test_traces_that_would_count_the_antenna_twice_are_refused():
    from sionna import rt

    for columns, pattern in ((2, "iso"), (1, "tr38901")):
        paths = trace(False, rt.PlanarArray(num_rows=1, num_cols=columns, pattern=pattern, polarization="V"))[1]
        with pytest.raises(InputError, match="one isotropic antenna"):
            from_sionna(paths, *MOUNTS, aps_are="receivers")
    with pytest.raises(InputError, match="no path"):
        from_sionna(trace(False, los=False, max_depth=0)[1], *MOUNTS, aps_are="receivers")


def test_deepmimo_gives_the_site_that_sionna_traced(tmp_path, monkeypatch):
    """The data set is made by DeepMIMO's own converter, so its units and angles are DeepMIMO's."""
    import deepmimo
    from deepmimo.exporters.sionna_exporter import sionna_exporter

    monkeypatch.chdir(tmp_path)
    scene, paths = trace(True)
    settings = {
        "max_depth": 1,
        "los": True,
        "specular_reflection": True,
        "diffuse_reflection": False,
        "refraction": False,
    }
    sionna_exporter(scene, [paths], {**settings, "samples_per_src": 100_000, "synthetic_array": True}, "traced")
    dataset = deepmimo.load(deepmimo.convert("traced", scenario_name="canyon", overwrite=True))
    order = [int(np.linalg.norm(dataset[0].rx_pos - user, axis=1).argmin()) for user in USERS]
    site, expected = (
        from_deepmimo(dataset, *MOUNTS, users=[order, order]),
        from_sionna([paths] * 2, *MOUNTS, aps_are="transmitters"),
    )
    torch.testing.assert_close(vars(site.csi()), vars(expected.csi()), rtol=1e-3, atol=1e-4)
    dataset[0].power[order[1], 1:] = np.nan  # as DeepMIMO pads a short link
    assert (from_deepmimo(dataset, *MOUNTS, users=order).csi().power[0, 0, 1] > 0).sum() == 1
    with pytest.raises(InputError, match="indices from 0 to 2"):
        from_deepmimo(dataset, *MOUNTS, users=[3])


def test_example(tmp_path, capsys):
    from examples import sionna_site

    sionna_site.main(str(tmp_path))
    words = capsys.readouterr().out.replace(",", "").split()
    assert float(words[3]) > float(words[1]) > 0
    assert len(load_site(tmp_path / "aps.csv", tmp_path / "paths.csv").drops) == 3

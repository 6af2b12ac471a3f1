"""A testbed's files, in the forms that MATLAB and labs give them."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import savemat

from examples import testbed_file
from torch6dma import InputError, Panel, Radio, Ring, Sounding, System, compare, evaluate, load_testbed


@pytest.fixture(scope="module")
def variables():
    """Two APs and one user."""
    true, sounding = Ring("dense", 2, 1).csi(1, Radio(60)), Sounding(poses=8)
    poses = sounding.plan(Panel(), aps=2)
    return {
        "channels": sounding.simulate(true, System().channels(true), poses, seed=0).numpy(),
        "positions_wavelengths": poses.positions.numpy(),
        "orientations_rad": poses.orientations.numpy(),
        "noise": 0.1,
        "carrier_ghz": 20.0,
    }


@pytest.mark.parametrize("form", ["no last axis", "neither end", "struct"])
def test_matlabs_forms_give_the_same_paths(variables, tmp_path, form):
    np.savez(tmp_path / "full.npz", **variables)
    channels = variables["channels"][..., 0]
    saved = {**variables, "channels": channels[0] if form == "neither end" else channels}
    savemat(tmp_path / "lab.mat", {"measurement": saved} if form == "struct" else saved)
    expected = load_testbed(tmp_path / "full.npz").csi().power
    assert expected.shape[:3] == (1, 2, 1)
    torch.testing.assert_close(load_testbed(tmp_path / "lab.mat").csi().power, expected)


def test_a_run_states_the_scale_that_it_took_and_keeps_to_its_memory(variables, tmp_path, command):
    np.savez(tmp_path / "lab.npz", **variables)
    text = str(compare(load_testbed(tmp_path / "lab.npz"), schemes=["fpa"]))
    assert "The pilot gain is taken to be 10, which is 1 / noise, because the file has no pilot_gain. Links" in text
    (tmp_path / "lab.npz").rename(tmp_path / "día 1 (a=2).npz")
    done = command("run", "scenario=testbed", "scenario.file=día 1 (a=2).npz", "memory_gb=0.002")
    assert done.code and "Sounding one AP needs" in done.err and "memory_gb is 0.002" in done.err


def test_a_header_that_claims_two_tebibytes_is_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (2**37,)})
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("channels.npy", header.getvalue())
    with pytest.raises(InputError, match="channels is too large"):
        load_testbed(tmp_path / "huge.npz")


def test_the_example_file_gives_back_its_drop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    testbed_file.main()
    true = Ring("dense", 2, 3).csi(1, Radio(55))
    assert evaluate(load_testbed("lab.npz")).sum_rate.item() == pytest.approx(evaluate(true).sum_rate.item(), rel=0.05)


def test_the_size_limit_sees_inside_a_struct(variables, tmp_path, monkeypatch):
    monkeypatch.setattr("torch6dma.scenarios.lab_files.MOST_NUMBERS", 500)
    savemat(tmp_path / "lab.mat", {"measurement": variables})
    with pytest.raises(InputError, match="channels is too large"):
        load_testbed(tmp_path / "lab.mat")


def test_a_wrong_noise_is_quoted_as_the_file_holds_it(tmp_path):
    with np.load(Path(__file__).parents[1] / "data/format3/testbed.npz") as stored:
        arrays = dict(stored) | {"channels": 1e-3 * stored["channels"], "noise": 5e-7, "pilot_gain": 10.0}
    np.savez(tmp_path / "lab.npz", **arrays)
    with pytest.raises(InputError, match=r"noise is 5e-07, which contradicts .* about (1\.?\d?e-07|[89]\.?\d?e-08)"):
        load_testbed(tmp_path / "lab.npz")

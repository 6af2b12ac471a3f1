import signal

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import pad

from torch6dma import InputError, Panel, Radio, Ring, StatisticalCSI, etoile, evaluate, load_policy, optimize
from torch6dma.policy import Policy, save_policy
from torch6dma.policy.weights import SHIPPED, read_policy


@pytest.mark.parametrize(
    "csi", [etoile().csi(2, dtype=torch.float64), Ring(rician_db=-10.0).csi(2, dtype=torch.float64)]
)
@pytest.mark.parametrize("policy", [load_policy().double(), Policy().double()], ids=["unrolled", "messages"])
def test_symmetries(csi, policy):
    design = policy.design(csi)
    aps, users, paths = (torch.randperm(size) for size in csi.power.shape[1:])
    shuffled = StatisticalCSI(*(x[:, aps][:, :, users][:, :, :, paths] for x in (csi.directions, csi.power)), csi.drops)
    torch.testing.assert_close(vars(policy.design(shuffled)), vars(design.map(lambda x: x[:, aps])))
    # Empty paths and silent users change nothing.
    padded = StatisticalCSI(
        pad(csi.directions, (0, 0, 0, 2, 0, 1), value=3**-0.5), pad(csi.power, (0, 2, 0, 1)), csi.drops
    )
    torch.testing.assert_close(policy.design(padded).orientations, design.orientations)


@pytest.mark.filterwarnings("ignore:The policy was trained")
@given(
    st.integers(1, 5),
    st.integers(1, 5),
    st.integers(1, 3),
    st.integers(1, 3),
    st.floats(0, 4.5),
    st.floats(0, 180),
    st.floats(0, 80),
)
def test_outputs_lie_inside_any_bounds(aps, users, paths, columns, region, rotation, power):
    csi, panel = (
        Ring("uniform", aps, users, paths).csi(2, Radio(power)),
        Panel(1, columns, 5.0, region, [rotation, 0.0, 30.0]),
    )
    csi.power[0, 0] = 0
    design = load_policy().design(csi, panel)
    assert ((design.positions - panel.home()).abs() <= panel.reach() + 1e-12).all()
    assert (design.orientations.abs() <= panel.limits()).all()


def gain(csi, design):
    return (evaluate(csi, design, samples=512).sum_rate - evaluate(csi, samples=512).sum_rate).mean()


@pytest.mark.parametrize("layout", ["uniform", "dense"])
def test_shipped_policy_beats_algorithm_1(layout):
    csi = Ring(layout).csi(32)
    assert gain(csi, load_policy().design(csi)) > gain(csi, optimize(csi, solver="paper")) > 0


def test_shipped_policy_beats_fixed_antennas_on_etoile():
    csi = etoile().csi()
    assert gain(csi, load_policy().design(csi)) > 1


def test_shipped_policy_beats_fixed_antennas_in_a_larger_network():
    csi = Ring("uniform", 20, 20).csi(4)
    assert gain(csi, load_policy().design(csi)) > 3


def test_shipped_file_is_small_and_says_how_it_was_trained():
    _, training, optimizer = read_policy(SHIPPED)
    assert SHIPPED.stat().st_size < 2e6
    assert training["steps_taken"] == training["steps"] > 5000
    assert not optimizer


def test_damaged_and_foreign_files(tmp_path):
    path = tmp_path / "policy.safetensors"
    save_policy(path, Policy())
    good = path.read_bytes()
    damages = {
        good[:-100]: "damaged",
        good[:-1] + bytes([good[-1] ^ 1]): "checksum",
        good.replace(b'"format":"1"', b'"format":"7"'): "format 7",
        good.replace(b'width\\": 48', b'width\\": 32'): "does not match",
        safetensors.torch.save({"x": torch.ones(1)}): "no format version",
    }
    for content, message in damages.items():
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            load_policy(path)


def test_training_learns_and_resumes_exactly_after_a_kill(command, process, wait_for, tmp_path):
    assert command("policy", "policy=smoke", "hydra.run.dir=whole").code == 0
    whole, csi = load_policy(tmp_path / "whole/policy.safetensors"), Ring().csi(16)
    assert gain(csi, whole.design(csi)) > 1.1

    child = process("policy", "policy=smoke", "hydra.run.dir=broken")
    wait_for(child, tmp_path, "broken/checkpoint.safetensors")
    child.kill()
    assert child.wait() == -signal.SIGKILL
    assert "policy.lr was" in command("policy", "policy=smoke", "policy.lr=0.01", "hydra.run.dir=broken").err
    assert "Resuming from step" in command("policy", "policy=smoke", "hydra.run.dir=broken").out
    torch.testing.assert_close(
        load_policy(tmp_path / "broken/policy.safetensors").state_dict(), whole.state_dict(), rtol=0, atol=0
    )
    assert command("run", "drops=2", "schemes=[policy]", "policy.weights=whole/policy.safetensors").code == 0

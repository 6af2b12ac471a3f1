import pytest
import torch

from torch6dma import InputError, Panel

NAMES = ["Theta", "Phi", "Re(Etheta)", "Im(Etheta)", "Gain(Theta)", "Gain(Phi)", "Gain(Total)"]
HEAD = "#Frequency: 2.8E+10\n#Result Type: Gain\n#  " + "   ".join(f'"{name}"' for name in NAMES) + "\n"
ROWS = "".join(
    f"  {theta:.8E}  {phi:.8E}  1.0  0.0  {3 - theta / 10:.8E}  -9.9999E+02  {6 - theta / 10:.8E}\n"
    for phi in range(0, 360, 30)
    for theta in range(0, 181, 30)
)


def panel(tmp_path, text, name="patch.ffe"):
    (tmp_path / name).write_text(text)
    return Panel(pattern=tmp_path / name, pattern_boresight="+z")


@pytest.mark.parametrize("name", ["patch.ffe", "patch.txt"])
def test_the_total_gain_is_read_in_db(tmp_path, name):
    element = panel(tmp_path, "##File Type: Far field\n** A comment\n\n" + HEAD + ROWS, name).element
    gains = 20 * element(torch.tensor([[0.0, 1.0, 0.0], [0.5, 0.75**0.5, 0.0], [1.0, 0.0, 0.0]])).log10()
    assert gains.tolist() == pytest.approx([6, 3, -3], abs=0.01)


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (HEAD + ROWS + HEAD + ROWS, "two.ffe", "it holds 2 far fields"),
        (HEAD.replace("Gain", "RCS") + ROWS, "rcs.ffe", "Export the gain"),
        ("   - - - RADIATION PATTERNS - - -\n THETA PHI VERT. HOR. TOTAL\n", "dipole.out", "NEC's output"),
    ],
)
def test_what_is_refused(tmp_path, text, name, message):
    with pytest.raises(InputError, match=message):
        panel(tmp_path, text, name)

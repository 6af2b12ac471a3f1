import numpy as np
import pytest
import torch
from scipy import stats

from torch6dma.channel import Fading, Stream
from torch6dma.channel.fading import rotate
from torch6dma.numerics.threefry import threefry

PATHS = torch.arange(20).expand(3, -1)


@pytest.mark.parametrize(
    "vector",
    [  # counter, key and output, from the Random123 library's known-answer tests
        "00000000 00000000 00000000 00000000 9d1c5ec6 8bd50731",
        "ffffffff ffffffff ffffffff ffffffff fd36d048 2d17272c",
        "243f6a88 85a308d3 13198a2e 03707344 ba3e4725 f27d669e",
    ],
)
def test_threefry_known_answers(vector):
    words = torch.from_numpy(np.array([int(word, 16) for word in vector.split()], np.uint32).view(np.int32))
    assert torch.equal(torch.stack(threefry(words[2:4], words[:2], rotate)), words[4:])


def test_fading_is_white_circular_gaussian(backend):
    draws = Fading.of(torch.arange(3), 7, Stream.FIT, 4000).draw(PATHS, backend)
    assert stats.kstest(draws.abs().square().flatten(), "expon").pvalue > 0.001
    assert stats.kstest(draws.angle().flatten(), "uniform", (-np.pi, 2 * np.pi)).pvalue > 0.001
    columns = draws.movedim(1, 0).flatten(1)
    assert (columns.mH @ columns / 4000 - torch.eye(60)).abs().max() < 0.07
    assert (columns.mT @ columns / 4000).abs().max() < 0.08
    assert (columns[1:] * columns[:-1].conj()).mean().abs() < 0.01


@pytest.mark.parametrize("paired", [False, True])
def test_a_coefficient_depends_on_its_address_alone(backend, paired):
    whole = Fading.of(torch.arange(3), 7, Stream.FIT, 50, paired=paired).draw(PATHS, "torch")
    part = Fading.of(torch.tensor([2]), 7, Stream.FIT, 19, 11, paired).draw(PATHS[:1, :5], backend)
    torch.testing.assert_close(part[0], whole[2, 11:30, :5], atol=1e-5, rtol=0)


def test_seeds_and_streams_differ():
    choices = [(0, Stream.FIT), (1, Stream.FIT), (2**32, Stream.FIT), (0, Stream.EVALUATION)]
    draws = torch.stack([Fading.of(torch.arange(3), *choice, 100).draw(PATHS).flatten() for choice in choices])
    assert (draws @ draws.mH / 6000 - torch.eye(4)).abs().max() < 0.06


def test_pairs_cancel_cross_terms_with_the_first_path():
    draws = Fading.of(torch.arange(3), 0, Stream.TRAINING, 16, paired=True).draw(PATHS)
    assert (draws[..., :1] * draws[..., 1:].conj()).sum(1).abs().max() < 1e-5
    assert not torch.equal(draws[:, 0], draws[:, 2])

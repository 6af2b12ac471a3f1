"""CSSCA's recipe for neural networks, against AdamW and SGD: python -m benchmarks.networks.

Every optimizer gets the same cosine decay, and the best of five step sizes on one seed. It is then run on three others.
AdamW also gets the recipe's decay of the mean square, 0.99, which suits these tasks better than its own 0.999.
The score is on data that no step has seen, and lower is better. It needs scikit-learn, for its digits.
"""

import argparse
from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from torch6dma.optim import CSSCA

BATCH = 64
LENGTHS = (200, 2000)  # steps
TUNING_SEED, TEST_SEEDS = 0, (1, 2, 3)
SYMBOLS, TEXT_LENGTH = 10, 8
Batch = tuple[Tensor, Tensor]


class Task(NamedTuple):
    network: Callable[[], nn.Module]
    batch: Callable[[int], Batch]
    loss: Callable[[Tensor, Tensor], Tensor]
    held_out: Callable[[], Batch]
    score: Callable[[Tensor, Tensor], Tensor]


@cache
def digits() -> tuple[Batch, Batch]:
    """Return the images that train, and those that test."""
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    x = torch.tensor(images[order] / 16, dtype=torch.float32).view(-1, 1, 8, 8)
    y = torch.tensor(labels[order])
    return (x[:1200], y[:1200]), (x[1200:], y[1200:])


def some_digits(count: int) -> Batch:
    x, y = digits()[0]
    rows = torch.randint(len(y), (count,))
    return x[rows], y[rows]


def convolutions() -> nn.Module:
    layers = [nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(256, 10)]
    return nn.Sequential(*layers)


def fading_field(count: int) -> Batch:
    """Return places in a square of 2λ, and the amplitude there of four plane waves."""
    places = 2 * torch.rand(count, 2) - 1
    angles = torch.tensor([0.3, 1.4, 2.9, 4.6])
    phases = 2 * torch.pi * places @ torch.stack([angles.cos(), angles.sin()])
    return places, torch.exp(1j * phases).sum(1, keepdim=True).abs() / 2


def perceptron() -> nn.Module:
    layers = [nn.Linear(2, 64), nn.GELU(), nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 1)]
    return nn.Sequential(*layers)


def texts_to_sort(count: int) -> Batch:
    symbols = torch.randint(SYMBOLS, (count, TEXT_LENGTH))
    return symbols, symbols.sort().values


class Transformer(nn.Module):
    def __init__(self, width: int = 24) -> None:
        super().__init__()
        self.symbols = nn.Embedding(SYMBOLS, width)
        self.places = nn.Parameter(torch.randn(TEXT_LENGTH, width))
        self.layer = nn.TransformerEncoderLayer(width, 2, 2 * width, dropout=0.0, batch_first=True, norm_first=True)
        self.output = nn.Linear(width, SYMBOLS)

    def forward(self, symbols: Tensor) -> Tensor:
        return self.output(self.layer(self.symbols(symbols) + self.places)).mT


def percent_wrong(scores: Tensor, labels: Tensor) -> Tensor:
    return 100 * (scores.argmax(1) != labels).float().mean()


TASKS = {
    "Digits, % wrong": Task(convolutions, some_digits, cross_entropy, lambda: digits()[1], percent_wrong),
    "A fading field, squared error": Task(perceptron, fading_field, mse_loss, lambda: fading_field(4000), mse_loss),
    "Sorting, cross-entropy": Task(
        Transformer, texts_to_sort, cross_entropy, lambda: texts_to_sort(1000), cross_entropy
    ),
}
Maker = Callable[[Iterable[Tensor], float], torch.optim.Optimizer]
ADAPTIVE_RATES = (0.003, 0.01, 0.03, 0.1, 0.3)
PLAIN_RATES = (0.01, 0.03, 0.1, 0.3, 1.0)
OPTIMIZERS: dict[str, tuple[Maker, tuple[float, ...]]] = {
    "CSSCA's recipe": (
        lambda params, lr: CSSCA(params, lr, adaptive=True, rho=0.1, gamma=1.0, weight_decay=0.01, check_finite=False),
        ADAPTIVE_RATES,
    ),
    "AdamW": (lambda params, lr: torch.optim.AdamW(params, lr, (0.9, 0.99), weight_decay=0.01), ADAPTIVE_RATES),
    "SGD with momentum": (lambda params, lr: torch.optim.SGD(params, lr, momentum=0.9), PLAIN_RATES),
}


def trained(task: Task, make: Maker, rate: float, steps: int, seed: int) -> float:
    torch.manual_seed(seed)
    network = task.network()
    optimizer = make(network.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        inputs, targets = task.batch(BATCH)
        optimizer.zero_grad()
        task.loss(network(inputs), targets).backward()
        optimizer.step()
        schedule.step()
    inputs, targets = task.held_out()
    with torch.no_grad():
        return task.score(network(inputs), targets).nan_to_num(torch.inf, torch.inf).item()


def main(lengths: list[int]) -> None:
    print(f"torch {torch.__version__}, {torch.backends.cpu.get_cpu_capability()}")
    for name, task in TASKS.items():
        for steps in lengths:
            print(f"{name}, {steps} steps")
            for label, (make, rates) in OPTIMIZERS.items():
                tuning = [trained(task, make, rate, steps, TUNING_SEED) for rate in rates]
                rate = rates[int(np.argmin(tuning))]
                scores = [trained(task, make, rate, steps, seed) for seed in TEST_SEEDS]
                print(
                    f"  {label}: {np.mean(scores):.3g} ({min(scores):.3g} to {max(scores):.3g}), lr {rate}", flush=True
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, nargs="+", default=list(LENGTHS))
    main(parser.parse_args().steps)

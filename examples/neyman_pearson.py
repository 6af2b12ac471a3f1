"""ConstrainedCSSCA on scikit-learn's breast cancer data: few false alarms, under a cap on missed tumours."""

import torch
from scipy.optimize import minimize
from sklearn.datasets import load_breast_cancer
from torch import Tensor
from torch.nn.functional import pad, softplus

from torch6dma.optim import ConstrainedCSSCA

MISS_CAP = 0.05
RIDGE = 0.01
BATCH = 32


class Screening:
    """A linear classifier with a logistic loss for each class."""

    def __init__(self) -> None:
        x, y = load_breast_cancer(return_X_y=True)
        features = pad(torch.tensor((x - x.mean(0)) / x.std(0)), (0, 1), value=1.0)
        self.malignant, self.benign = features[y == 0], features[y == 1]

    def start(self) -> Tensor:
        return torch.zeros_like(self.benign[0], requires_grad=True)

    def losses(self, weights: Tensor, batch: int | None = None) -> tuple[Tensor, Tensor]:
        """Return the loss and the constraint on a minibatch of each class, or on all the data."""
        benign, malignant = (
            x if batch is None else x[torch.randint(len(x), (batch,))] for x in (self.benign, self.malignant)
        )
        loss = softplus(benign @ weights).mean() + RIDGE * weights.square().sum()
        return loss, softplus(-malignant @ weights).mean() - MISS_CAP

    def exact(self) -> Tensor:
        """Solve the problem on all the data with SciPy."""
        cap = {"type": "ineq", "fun": lambda w: -self.losses(torch.tensor(w))[1].item()}
        start = self.start().detach().numpy()
        result = minimize(
            lambda w: self.losses(torch.tensor(w))[0].item(),
            start,
            constraints=cap,
            options={"ftol": 1e-12, "maxiter": 500},
        )
        return torch.tensor(result.x)


def main() -> None:
    torch.manual_seed(0)
    problem = Screening()
    weights = problem.start()
    optimizer = ConstrainedCSSCA([weights], lr=3.0, rho=(1, 0.8))
    for _ in range(2000):
        optimizer.step(lambda: problem.losses(weights, BATCH))

    for name, point in (("CSSCA", weights.detach()), ("exact", problem.exact())):
        loss, excess = problem.losses(point)
        missed, alarms = (problem.malignant @ point < 0).sum(), (problem.benign @ point > 0).sum()
        print(f"{name}: loss {loss:.4f}, constraint {excess:+.4f}, {missed} missed, {alarms} false alarms")
    print(f"Multiplier {optimizer.multipliers.item():.2f}, estimated violation {optimizer.violation.item():.4f}")


if __name__ == "__main__":
    main()

"""CSSCA on a box: regression on scikit-learn's diabetes data, with coefficients of known sign and bounded size."""

import torch
from scipy.optimize import lsq_linear
from sklearn.datasets import load_diabetes

from torch6dma.optim import CSSCA


def main() -> None:
    data = load_diabetes()
    features, target = (torch.tensor((x - x.mean(0)) / x.std(0)) for x in (data.data, data.target))
    may_fall = torch.tensor([name in ("sex", "s3") for name in data.feature_names])
    lower, upper = torch.where(may_fall, -0.3, 0.0), 0.3

    torch.manual_seed(0)
    weights = torch.zeros(features.shape[1], dtype=torch.float64, requires_grad=True)
    optimizer = CSSCA([weights], lr=0.1, bounds=(lower, upper), rho=(1, 0.6))
    for rows in torch.randint(len(target), (3000, 32)):
        optimizer.zero_grad()
        (features[rows] @ weights - target[rows]).square().mean().backward()
        optimizer.step()

    exact = lsq_linear(features.numpy(), target.numpy(), (lower.numpy(), upper)).x
    print("feature   CSSCA   exact")
    for name, found, right in zip(data.feature_names, weights.tolist(), exact, strict=True):
        print(f"{name:7} {found:7.3f} {right:7.3f}")
    print(f"Largest difference: {abs(weights.detach().numpy() - exact).max():.4f}")


if __name__ == "__main__":
    main()

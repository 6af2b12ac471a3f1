"""`minimize` on a standard set of constrained problems, beside SciPy's SLSQP: python -m benchmarks.cec2006.

The formulas and the best known values are those of J. J. Liang et al., "Problem Definitions and Evaluation Criteria
for the CEC 2006 Special Session on Constrained Real-Parameter Optimization". Left out are g16, g20 and g22. Each
function takes the coordinates of x, and returns the objective, the inequalities (at most 0) and the equalities.
"""

import argparse
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch6dma.problems import Box, Solution, Values, minimize

Parts = tuple[Tensor, list[Tensor], list[Tensor]]
EQUALITY_TOLERANCE = 1e-4  # as the set defines it
SOLVED_WITHIN = 1e-3  # of the best known value
SLSQP_STARTS = 8
SLACK = 1e-6  # for both methods. SLSQP ends on a constraint's edge, and not always inside.


def g01(*x: Tensor) -> Parts:
    objective = sum(5 * each - 5 * each**2 for each in x[:4]) - torch.stack(x[4:]).sum(0)
    pairs = [2 * x[i] + 2 * x[j] + x[9 + i] + x[9 + j] - 10 for i, j in [(0, 1), (0, 2), (1, 2)]]
    singles = [x[9 + i] - 8 * x[i] for i in range(3)]
    others = [x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3)]
    return objective, pairs + singles + others, []


def g02(*coordinates: Tensor) -> Parts:
    x = torch.stack(coordinates, -1)
    waves = (x.cos() ** 4).sum(-1) - 2 * (x.cos() ** 2).prod(-1)
    length = (torch.arange(1, 21) * x**2).sum(-1).sqrt()
    return -(waves / length).abs(), [0.75 - x.prod(-1), x.sum(-1) - 150], []


def g03(*coordinates: Tensor) -> Parts:
    x = torch.stack(coordinates, -1)
    return -1e5 * x.prod(-1), [], [x.square().sum(-1) - 1]


def g04(a: Tensor, b: Tensor, c: Tensor, d: Tensor, e: Tensor) -> Parts:
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    objective = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return objective, [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w], []


def g05(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Parts:
    equalities = [
        1000 * ((-c - 0.25).sin() + (-d - 0.25).sin()) + 894.8 - a,
        1000 * ((c - 0.25).sin() + (c - d - 0.25).sin()) + 894.8 - b,
        1000 * ((d - 0.25).sin() + (d - c - 0.25).sin()) + 1294.8,
    ]
    return 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, [c - d - 0.55, d - c - 0.55], equalities


def g06(a: Tensor, b: Tensor) -> Parts:
    circles = [100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]
    return (a - 10) ** 3 + (b - 20) ** 3, circles, []


def g07(*x: Tensor) -> Parts:
    a, b, c, d, e, f, g, h, i, j = x
    objective = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    objective = objective + 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45
    inequalities = [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]
    return objective, inequalities, []


def g08(a: Tensor, b: Tensor) -> Parts:
    waves = (2 * math.pi * a).sin() ** 3 * (2 * math.pi * b).sin()
    return -waves / (a**3 * (a + b)), [a**2 - b + 1, 1 - a + (b - 4) ** 2], []


def g09(*x: Tensor) -> Parts:
    a, b, c, d, e, f, g = x
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    objective = objective + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g
    inequalities = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]
    return objective, inequalities, []


def g10(*x: Tensor) -> Parts:
    a, b, c, d, e, f, g, h = x
    inequalities = [
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        100 * a - a * f + 833.33252 * d - 83333.333,
        b * (d - g) + 1250 * (e - d),
        c * (e - h) - 2500 * e + 1250000,
    ]
    return a + b + c, inequalities, []


def g11(a: Tensor, b: Tensor) -> Parts:
    return a**2 + (b - 1) ** 2, [], [b - a**2]


def g12(*coordinates: Tensor) -> Parts:
    x = torch.stack(coordinates, -1)
    nearest_centre = x.round().clamp(1, 9)  # of 729 balls
    return 0.01 * (x - 5).square().sum(-1) - 1, [(x - nearest_centre).square().sum(-1) - 0.0625], []


def g13(a: Tensor, b: Tensor, c: Tensor, d: Tensor, e: Tensor) -> Parts:
    sphere = a**2 + b**2 + c**2 + d**2 + e**2 - 10
    return (a * b * c * d * e).exp(), [], [sphere, b * c - 5 * d * e, a**3 + b**3 + 1]


def g14(*coordinates: Tensor) -> Parts:
    a, b, c, d, e, f, g, h, i, j = coordinates
    x = torch.stack(coordinates, -1)
    energies = x.new_tensor([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
    objective = (x * ((x / x.sum(-1, keepdim=True)).log() - energies)).sum(-1)
    return objective, [], [a + 2 * b + 2 * c + f + j - 2, d + 2 * e + f + g - 1, c + g + h + 2 * i + j - 1]


def g15(a: Tensor, b: Tensor, c: Tensor) -> Parts:
    objective = 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c
    return objective, [], [a**2 + b**2 + c**2 - 25, 8 * a + 14 * b + 7 * c - 56]


def g17(*x: Tensor) -> Parts:
    a, b, c, d, e, f = x
    objective = a * (30 + (a >= 300).to(a)) + b * (28 + (b >= 100).to(b) + (b >= 200).to(b))
    mixed = c * d / 131.078
    first = 0.90798 * c**2 / 131.078
    second = 0.90798 * d**2 / 131.078
    equalities = [
        300 - a - mixed * (1.48477 - f).cos() + first * math.cos(1.47588),
        -b - mixed * (1.48477 + f).cos() + second * math.cos(1.47588),
        -e - mixed * (1.48477 + f).sin() + second * math.sin(1.47588),
        200 - mixed * (1.48477 - f).sin() + first * math.sin(1.47588),
    ]
    return objective, [], equalities


def g18(*x: Tensor) -> Parts:
    a, b, c, d, e, f, g, h, i = x
    chords = [(c, d), (0 * i, i), (e, f), (a, b - i), (a - e, b - f), (a - g, b - h), (c - e, d - f), (c - g, d - h)]
    chords.append((g, h - i))
    areas = [a * d - b * c, c * i, -e * i, e * h - f * g]
    inequalities = [across**2 + up**2 - 1 for across, up in chords] + [-area for area in areas]
    return -0.5 * torch.stack(areas).sum(0), inequalities, []


G19_A = [
    [-16, 0, -3.5, 0, 0, 2, -1, -1, 1, 1],
    [2, -2, 0, -2, -9, 0, -1, -2, 2, 1],
    [0, 0, 2, 0, -2, -4, -1, -3, 3, 1],
    [1, 0.4, 0, -4, 1, 0, -1, -2, 4, 1],
    [0, 2, 0, -1, -2.8, 0, -1, -1, 5, 1],
]
G19_B = [-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1]
G19_C = [
    [30, -20, -10, 32, -10],
    [-20, 39, -6, -31, 32],
    [-10, -6, 10, -6, -10],
    [32, -31, -6, 39, -20],
    [-10, 32, -10, -20, 30],
]
G19_D = [4, 8, 10, 6, 2]
G19_E = [-15, -27, -36, -18, -12]


def g19(*coordinates: Tensor) -> Parts:
    x, y = torch.stack(coordinates, -1).split([10, 5], -1)
    a, b, c, d, e = map(x.new_tensor, (G19_A, G19_B, G19_C, G19_D, G19_E))
    objective = (y @ c * y + 2 * d * y**3).sum(-1) - x @ b
    return objective, list((x @ a.T - 2 * y @ c - 3 * d * y**2 - e).unbind(-1)), []


def g21(*x: Tensor) -> Parts:
    a, b, c, d, e, f, g = x
    equalities = [
        (d - 300) * (c - 25 * (e - f)),
        (100 - d) * (b + 25 * g - 155.365),
        (900 - d).log() - e,
        (d + 300).log() - f,
        (700 - 2 * d).log() - g,
    ]
    return a, [35 * b**0.6 + 35 * c**0.6 - a], equalities


def g23(*x: Tensor) -> Parts:
    a, b, c, d, e, f, g, h, i = x
    inequalities = [i * c + 0.02 * f - 0.025 * e, i * d + 0.02 * g - 0.015 * h]
    equalities = [a + b - c - d, 0.03 * a + 0.01 * b - i * (c + d), c + f - e, d + g - h]
    return 6 * a + 16 * b + 10 * (f + g) - 9 * e - 15 * h, inequalities, equalities


def g24(a: Tensor, b: Tensor) -> Parts:
    return -a - b, [b - 2 - 2 * (a * (a - 2)) ** 2, b - 4 * ((a - 1) * (a - 3)) ** 2], []


class Case(NamedTuple):
    parts: Callable[..., Parts]
    lower: Sequence[float]
    upper: Sequence[float]
    best_known: float


CASES = {
    case.parts.__name__: case
    for case in [
        Case(g01, [0] * 13, [1] * 9 + [100] * 3 + [1], -15),
        Case(g02, [1e-9] * 20, [10] * 20, -0.803619),
        Case(g03, [0] * 10, [1] * 10, -1.0005),
        Case(g04, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45], -30665.54),
        Case(g05, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55], 5126.497),
        Case(g06, [13, 0], [100, 100], -6961.814),
        Case(g07, [-10] * 10, [10] * 10, 24.30621),
        Case(g08, [0, 0], [10, 10], -0.095825),
        Case(g09, [-10] * 7, [10] * 7, 680.6301),
        Case(g10, [100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5, 7049.248),
        Case(g11, [-1, -1], [1, 1], 0.7499),
        Case(g12, [0] * 3, [10] * 3, -1),
        Case(g13, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3, 0.0539415),
        Case(g14, [1e-9] * 10, [10] * 10, -47.76489),
        Case(g15, [0] * 3, [10] * 3, 961.7150),
        Case(g17, [0, 0, 340, 340, -1000, 0], [400, 1000, 420, 420, 1000, 0.5236], 8853.540),
        Case(g18, [-10] * 8 + [0], [10] * 8 + [20], -0.866025),
        Case(g19, [0] * 15, [10] * 15, 32.65559),
        Case(g21, [0, 0, 0, 100, 6.3, 5.9, 4.5], [1000, 40, 40, 300, 6.7, 6.4, 6.25], 193.7245),
        Case(g23, [0] * 8 + [0.01], [300, 300, 100, 200, 100, 300, 100, 200, 0.03], -400.0551),
        Case(g24, [0, 0], [3, 4], -5.508013),
    ]
}


def is_solved(case: Case, point: Tensor) -> bool:
    """Judge a point by the set's own rules, in double precision."""
    value, inequalities, equalities = case.parts(*point.double())
    inside = all(each <= SLACK for each in inequalities)
    on = all(each.abs() <= EQUALITY_TOLERANCE for each in equalities)
    return inside and on and value.item() <= case.best_known + SOLVED_WITHIN * abs(case.best_known)


def solve(case: Case, **options: Any) -> Solution:
    def objective(x: Values, data: Values) -> Tensor:
        return case.parts(*x["x"].T)[0]

    def stacked(part: int, x: Values, data: Values) -> Tensor:
        return torch.stack(list(case.parts(*x["x"].T)[part]), 1)

    _, inequalities, equalities = case.parts(*torch.tensor(case.upper, dtype=torch.float64))
    return minimize(
        objective,
        {"x": Box(len(case.lower), case.lower, case.upper)},
        constraints=partial(stacked, 1) if inequalities else None,
        equalities=partial(stacked, 2) if equalities else None,
        **options,
    )


def slsqp_solves(case: Case, seed: int) -> bool:
    """Say whether SLSQP, with exact gradients, solves the problem from one of its random starts."""

    def part(index: int, sign: int, x: Tensor) -> Tensor:
        found = case.parts(*x)[index]
        return sign * (torch.stack(found) if isinstance(found, list) else found)

    def for_scipy(index: int, sign: int) -> dict[str, Any]:
        function = partial(part, index, sign)
        return {
            "fun": lambda x: function(torch.tensor(x)).numpy(),
            "jac": lambda x: torch.autograd.functional.jacobian(function, torch.tensor(x)).numpy(),
        }

    _, inequalities, equalities = case.parts(*torch.tensor(case.upper, dtype=torch.float64))
    constraints = []
    if inequalities:
        constraints.append({"type": "ineq", **for_scipy(1, -1)})
    if equalities:
        constraints.append({"type": "eq", **for_scipy(2, 1)})
    for start in np.random.default_rng(seed).uniform(case.lower, case.upper, (SLSQP_STARTS, len(case.lower))):
        end = scipy.optimize.minimize(
            x0=start,
            method="SLSQP",
            bounds=list(zip(case.lower, case.upper, strict=True)),
            constraints=constraints,
            options={"maxiter": 300, "ftol": 1e-10},
            **for_scipy(0, 1),
        )
        if is_solved(case, torch.tensor(end.x)):
            return True
    return False


def main(seed: int) -> None:
    missed: dict[str, list[str]] = {"minimize": [], "SLSQP": []}
    for name, case in CASES.items():
        best = solve(case, seed=seed, dtype=torch.float64, progress=False)
        assert best.converged is not None
        state = f"feasible {best.feasible.item()}, converged {best.converged.item()}"
        print(f"{name}: {best.value.item():.6g} for {case.best_known:.6g}, {state}, {best.seconds:.1f} s", flush=True)
        if not is_solved(case, best.x["x"][0]):
            missed["minimize"].append(name)
        if not slsqp_solves(case, seed):
            missed["SLSQP"].append(name)
    for method, names in missed.items():
        print(f"{method} solves {len(CASES) - len(names)} of {len(CASES)}. Missed: {', '.join(names) or 'none'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    warnings.simplefilter("ignore")
    main(parser.parse_args().seed)

"""The manual's drawings, which no study makes: python -m docs.drawings."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from torch6dma import Design, Panel, Solver, System, etoile, evaluate, optimize
from torch6dma.channel import rotation_matrix
from torch6dma.presentation.style import Figure, paper_style, sheet
from torch6dma.report.style import RATE_LABEL

FOLDER, BLUE, RED, GREY = Path(__file__).with_name("figures"), "#0072B2", "#D55E00", "#7F7F7F"
VIEW = np.array([[0.94, 0.0], [0.5, 0.42], [0.0, 1.0]])  # x to the right, y into the page and z up
X, Y, Z = np.eye(3)


def arrow(axes: Axes, start: Any, end: Any, text: str = "", colour: str = "black", **place: Any) -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0})
    axes.annotate(text, end, place.pop("offset", (3, 3)), textcoords="offset points", color=colour, **place)


def arc(axes: Axes, first: Any, second: Any, angles: tuple[float, float], centre: Any = 0 * X) -> Any:
    """Draw a turn from one vector towards another, and return its middle."""
    turn = np.radians(np.linspace(*angles, 40))[:, None]
    points = (centre + np.cos(turn) * first + np.sin(turn) * second) @ VIEW
    axes.plot(*points[:-1].T, color=RED, linewidth=0.9)
    arrow(axes, points[-4], points[-1], colour=RED)
    return points[20]


def draw_panel(axes: Axes, panel: Panel, positions: np.ndarray, frame: np.ndarray) -> None:
    corners, view = np.array([-X - Z, X - Z, X + Z, Z - X]), frame.T @ VIEW
    axes.add_patch(Polygon(corners * (np.array([panel.sides[0], 0, panel.sides[1]]) / 2 + 0.6) @ view, color="#EAEAEA"))
    for home, place in zip(panel.home().numpy(), positions, strict=True):
        axes.add_patch(
            Polygon((home + corners * panel.region_wavelengths / 2) @ view, facecolor="white", edgecolor=GREY)
        )
        axes.plot(*(np.array([home, place]) @ view).T, "o-", color=BLUE, markevery=[1])


def frames() -> Figure:
    figure, (world, local) = sheet(2)
    azimuth, zenith = math.radians(50), math.radians(48)
    level = math.cos(azimuth) * X + math.sin(azimuth) * Y
    path = math.sin(zenith) * level + math.cos(zenith) * Z
    for name, axis in zip("xyz", (X, 1.5 * Y, Z), strict=True):
        arrow(world, (0, 0), axis @ VIEW, name)
    arrow(world, (0, 0), 1.25 * path @ VIEW, "ρ, towards the source", BLUE, ha="center")
    world.plot(*(np.array([0 * X, level * math.sin(zenith), path]) * 1.25 @ VIEW).T, ":", color=GREY)
    world.annotate("azimuth", arc(world, 0.6 * X, 0.6 * Y, (0, 50)), (7, -3), textcoords="offset points", color=RED)
    world.annotate("zenith", arc(world, 0.6 * Z, 0.6 * level, (0, 48)), (-6, 7), textcoords="offset points", color=RED)
    world.set(title="A path in the global frame", xlim=(-0.3, 1.5), ylim=(-0.15, 1.45))

    panel = Panel(region_wavelengths=2)
    draw_panel(local, panel, panel.home().numpy() + np.array([0.6, 0, 0.5]), np.eye(3))
    for number, home in enumerate(panel.home().numpy(), 1):
        local.annotate(str(number), (home - 0.8 * X - 0.8 * Z) @ VIEW)
    turns = (("x", "pitch α", 10 * X, Y, Z), ("y (boresight)", "roll β", 17 * Y, Z, X), ("z", "yaw γ", 8 * Z, X, Y))
    for name, angle, axis, first, second in turns:
        arrow(local, (0, 0), axis @ VIEW, name)
        arc(local, 1.1 * first, 1.1 * second, (30, 320), 0.82 * axis)
        shift = {"x": (-10, -22), "z": (-36, -2)}.get(name, (12, -10))
        local.annotate(angle, 0.82 * axis @ VIEW, shift, textcoords="offset points", color=RED)
    local.set(title="The panel's frame, seen from behind", xlim=(-7, 13), ylim=(-5, 9.5))
    for axes in (world, local):
        axes.set(aspect="equal")
        axes.set_axis_off()
    return figure


def data_flow() -> Figure:
    figure, (axes,) = sheet()
    boxes = {
        "Scenario\nscenarios": (0, 2),
        "Statistical CSI\nchannel": (1, 2),
        "Design\nschemes, solver, policy": (2, 2),
        "Rates on fresh fading\nsystem, receivers": (3, 2),
        "Results\ncomparison": (3, 1),
        "Figures and tables\nreport": (3, 0),
        "Pilot samples\nsounding": (0, 1),
        "Estimated CSI\nsounding": (1, 1),
        "Faster kernels\nkernels, backends": (2, 1),
    }
    look = {"boxstyle": "round,pad=0.5", "facecolor": "#EAF3FA", "edgecolor": BLUE}
    drawn = [axes.text(*place, text, ha="center", va="center", bbox=look) for text, place in boxes.items()]
    for start, end, line in [
        (0, 1, "-"),
        (1, 2, "-"),
        (2, 3, "-"),
        (3, 4, "-"),
        (4, 5, "-"),
        *[(a, b, "--") for a, b in ((1, 6), (6, 7), (7, 2))],
        (8, 2, ":"),
        (8, 3, ":"),
    ]:
        ends = {"patchA": drawn[start].get_bbox_patch(), "patchB": drawn[end].get_bbox_patch()}
        axes.annotate(
            "",
            drawn[end].get_position(),
            drawn[start].get_position(),
            arrowprops={"arrowstyle": "-|>", "color": "black", "linestyle": line, **ends},
        )
    axes.set(xlim=(-0.4, 3.45), ylim=(-0.35, 2.35))
    axes.set_axis_off()
    return figure


def moving(path: Path) -> None:
    """Animate one panel of Etoile's first drop while the solver runs."""
    csi, panel, designs = etoile().csi(1), Panel(region_wavelengths=3), list[Design]()
    solver = Solver(iterations=120, scouts=0, position_step=0.1, orientation_step=0.02)
    optimize(csi, System(panel), solver, observer=lambda _, run: designs.append(run.design().map(torch.clone)))
    designs = [design.map(torch.Tensor.detach) for design in designs[::3]]
    rates = [evaluate(csi, design).sum_rate.item() for design in designs]
    ap = int((designs[-1].positions[0] - panel.home()).norm(dim=-1).sum(-1).argmax())
    figure, (picture, curve) = sheet(2)
    with (writer := PillowWriter(fps=8)).saving(figure, path, dpi=110):
        for index in [*[-1] * 6, *range(len(designs)), *[-1] * 6]:  # A viewer that does not animate shows the end.
            picture.clear()
            curve.clear()
            frame = rotation_matrix(designs[index].orientations[0, ap]).numpy()
            draw_panel(picture, panel, designs[index].positions[0, ap].numpy(), frame)
            picture.set(
                title="One of ten panels turns, and its antennas move", xlim=(-9, 9), ylim=(-7, 7), aspect="equal"
            )
            picture.set_axis_off()
            curve.plot(range(0, 121, 3), rates, color="#DDDDDD")
            curve.plot(range(0, 121, 3)[: index % 41 + 1], rates[: index % 41 + 1], "o-", color=BLUE, markevery=[-1])
            curve.set(xlabel="Solver steps", ylabel=RATE_LABEL, title="The whole network's rate")
            writer.grab_frame()


if __name__ == "__main__":
    with paper_style(size="two-column"):
        frames().savefig(FOLDER / "frames.png", dpi=180)
        data_flow().savefig(FOLDER / "data_flow.png", dpi=180)
        moving(FOLDER / "moving.gif")

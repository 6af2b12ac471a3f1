"""The methods by which a `Solution` draws itself."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch6dma.errors import InputError, check_count
from torch6dma.files import PathLike
from torch6dma.numerics.arrays import as_tensor
from torch6dma.presentation.charts import rendered_figure
from torch6dma.presentation.style import Figure, check_math

from .figures import beampattern_chart, convergence_chart, gain_map_chart, layout_chart
from .problem import in_precision

MAP_POINTS_A_WAVELENGTH = 24
MOST_MAP_POINTS = {1: 4000, 2: 200}  # along a side of a line, and of a rectangle
ROWS_A_CALL = 2000


class Drawing:
    """Each method returns the Matplotlib figure. With ``save``, it writes that stem as .pdf, .png and .csv.

    ``size`` is ``column``, ``two-column`` or ``slide``.
    """

    x: dict[str, Tensor]
    value: Tensor
    curve: Tensor
    curve_evaluations: Tensor
    method: str
    regions: Mapping[str, tuple[float, ...]] | None
    trajectories: tuple[str, ...]

    def plot_convergence(
        self,
        measure: str = "Objective",
        *,
        label: str | None = None,
        others: Mapping[str, "Drawing"] | None = None,
        save: PathLike | None = None,
        size: str = "column",
    ) -> Figure:
        """Draw the mean of the best value so far, with its 95% band, against the evaluations.

        Args:
            measure: The text of the vertical axis.
            label: This solution's name in the legend.
            others: Further solutions, such as the baselines', by name.
        """
        solutions = {label or self.method: self, **(others or {})}
        curves = {name: (each.curve, each.curve_evaluations) for name, each in solutions.items()}
        for text in (measure, *curves):
            check_math(text)
        return rendered_figure(lambda: convergence_chart(curves, measure), "".join([measure, *curves]), size, save)

    def plot_layout(
        self,
        name: str | None = None,
        instance: int = 0,
        *,
        label: str | None = None,
        others: Mapping[str, Any] | None = None,
        unit: str = "λ",
        save: PathLike | None = None,
        size: str = "column",
    ) -> Figure:
        """Draw one instance's antennas, or its trajectory, in the region. A third coordinate is only in the CSV file.

        Args:
            name: The variable. By default it is the only one that has a region.
            others: Further points ``[count, d]``, such as a fixed array or the users, by name.
            unit: That of the coordinates.
        """
        name = self._region_variable(name)
        points = self._of_instance(name, instance)
        layouts = {label or name: points}
        if points.ndim == 3:
            layouts = {f"{label or name} {index}": array for index, array in enumerate(points)}
        further = {key: as_tensor(key, each).reshape(-1, points.shape[-1]) for key, each in (others or {}).items()}
        sides = (self.regions or {}).get(name)
        joined = list(layouts) if name in self.trajectories else []
        words = "".join([unit, *layouts, *further])
        return rendered_figure(lambda: layout_chart(layouts | further, sides, unit, joined), words, size, save)

    def plot_gain_map(
        self,
        channel: Callable[..., Tensor],
        data: Mapping[str, Any],
        instance: int = 0,
        *,
        name: str | None = None,
        user: int | None = None,
        shared: Mapping[str, Any] | None = None,
        save: PathLike | None = None,
        size: str = "column",
    ) -> Figure:
        """Draw the power gain |h|² that one antenna would have at each place of its region, with the antennas.

        Args:
            channel: ``channel(x, data)`` returns ``[rows, users, antennas]``, as for a `Precoder`.
            data, shared: Those of the search.
            name: The variable of the antennas. By default it is the only one that has a region.
            user: Whose gain is shown. By default it is the mean over the users.
        """
        name = self._region_variable(name)
        antennas = self._of_instance(name, instance)
        sides = (self.regions or {}).get(name, ())
        if antennas.ndim != 2 or len(sides) not in MOST_MAP_POINTS:
            raise InputError(
                f"A gain map needs one array of Antennas on a line or in a rectangle, and {name!r} is none."
            )
        counts = [min(2 + int(MAP_POINTS_A_WAVELENGTH * side), MOST_MAP_POINTS[len(sides)]) for side in sides]
        lines = [torch.linspace(-side / 2, side / 2, count) for side, count in zip(sides, counts, strict=True)]
        grid = torch.stack(torch.meshgrid(lines, indexing="ij"), -1)
        own = {key: as_tensor(key, each)[instance].cpu() for key, each in data.items()}
        common = {key: as_tensor(key, each).cpu() for key, each in (shared or {}).items()}

        def gains_at(places: Tensor) -> Tensor:
            x = _repeated({key: self._of_instance(key, instance) for key in self.x}, len(places))
            x[name][:, 0] = places
            found = channel(x, in_precision(_repeated(own, len(places)) | common, antennas))
            if found.ndim != 3 or found.shape[2] != len(antennas):
                raise InputError(f"channel returned {list(found.shape)}, expected [rows, users, {len(antennas)}].")
            powers = found[..., 0].abs().square()
            return powers.mean(1) if user is None else powers[:, check_count("user", user, 0, powers.shape[1] - 1)]

        with torch.no_grad():
            gains = torch.cat([gains_at(places) for places in grid.flatten(0, -2).split(ROWS_A_CALL)]).view(counts)
        return rendered_figure(lambda: gain_map_chart(grid, gains, antennas, sides), "λ", size, save)

    def plot_beampattern(
        self,
        precoder: str = "w",
        instance: int = 0,
        *,
        positions: str | Any | None = None,
        covariance: bool = False,
        marked_deg: Sequence[float] = (),
        save: PathLike | None = None,
        size: str = "column",
    ) -> Figure:
        """Draw `beampattern_gain` against the angle from broadside, in the plane of the first axis.

        Args:
            precoder: The variable that is sent.
            positions: The variable of the antennas, or their positions. By default it is the only one with a region.
            covariance: Whether the variable is a `Covariance`.
            marked_deg: Angles to mark, such as the targets'.
        """
        if positions is None or isinstance(positions, str):
            places = self._of_instance(self._region_variable(positions), instance)
        else:
            places = as_tensor("positions", positions)
        sent = self._of_instance(precoder, instance)
        if places.ndim != 2 or sent.ndim != 2:
            raise InputError("A beampattern needs one array [antennas, d], and a matrix with a row for each antenna.")
        return rendered_figure(lambda: beampattern_chart(places, sent, covariance, marked_deg), "°", size, save)

    def _region_variable(self, name: str | None) -> str:
        known = list(self.regions or {})
        if name is None and len(known) != 1:
            raise InputError(f"Name the variable to draw, which is one of {', '.join(known or self.x)}.")
        return name or known[0]

    def _of_instance(self, name: str, instance: int) -> Tensor:
        if name not in self.x:
            raise InputError(f"{name!r} is not among the variables {', '.join(self.x)}.")
        return self.x[name][check_count("instance", instance, 0, len(self.value) - 1)].cpu()


def _repeated(values: Mapping[str, Tensor], rows: int) -> dict[str, Tensor]:
    return {name: each.expand(rows, *each.shape).clone() for name, each in values.items()}

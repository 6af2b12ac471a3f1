"""What `sweep` returns."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch6dma.errors import InputError, check_choice
from torch6dma.files import PathLike, write_text
from torch6dma.presentation import style
from torch6dma.presentation.charts import rendered_figure
from torch6dma.presentation.latex import HEADING, table_tex

from .figure import PANELS, chart_of, labels_of
from .points import DECIBELS, Points
from .tables import table_of, text_of


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Points):
    """The result of `sweep`. It prints as a table.

    To show the same numbers in another way, change a field, as in ``dataclasses.replace(found, decibels="dB")``.

    Attributes:
        values: The swept values.
        results: For each method, the objective ``[values, instances]``. A point that was not finished holds NaN.
        infeasible: For each method, how many instances violate a constraint at each value.
        solutions: For each method, its `Solution` at each value, or None where it gave plain numbers.
        label, measure, reference, published, decibels, log_axes, feasible_only, panels: As they were passed.
    """

    def __post_init__(self) -> None:
        if self.decibels is not None:
            check_choice("decibels", self.decibels, DECIBELS)
        if self.log_axes not in ("", "x", "y", "xy"):
            raise InputError(f"log_axes is {self.log_axes!r}, expected 'x', 'y' or 'xy'.")
        if "x" in self.log_axes and not all(isinstance(each, int | float) and each > 0 for each in self.values):
            raise InputError("A logarithmic x axis needs swept values that are positive numbers.")
        if "y" in self.log_axes and self.decibels:
            raise InputError("Decibels are logarithmic already, so leave the y out of log_axes.")
        if isinstance(self.panels, str) or not self.panels:
            raise InputError(f"panels is {self.panels!r}, expected a list of some of {', '.join(PANELS)}.")
        for panel in self.panels:
            check_choice("An entry of panels", panel, PANELS)
        for label in labels_of(self):
            if not isinstance(label, str):
                raise InputError(f"Names and labels must be text, and {label!r} is not.")
            style.check_math(label)

    def gains(self, name: str) -> np.ndarray:
        """Return a method's objective minus the reference's on the same instance, ``[values, instances]``."""
        if self.reference is None:
            raise InputError("This sweep has no reference, so it has no gains.")
        return self.results[name] - self.results[self.reference]

    def __repr__(self) -> str:
        return text_of(self)

    def figure(self, size: str = "column") -> style.Figure:
        """Return the Matplotlib figure, for an IEEE ``column``, for ``two-column`` or for a ``slide``."""
        return rendered_figure(lambda: chart_of(self), "".join(labels_of(self)), size)

    def save(self, stem: PathLike, size: str = "column") -> None:
        """Write ``stem`` with the endings .pdf and .png (the figure), .tex (the table) and .csv (the numbers)."""
        rendered_figure(lambda: chart_of(self), "".join(labels_of(self)), size, stem)
        write_text(f"{stem}.tex", HEADING + table_tex(table_of(self)._replace(name=Path(stem).name)))

"""What a comparison returns."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torch6dma.channel import Radio
from torch6dma.comparison.statistics import RESULTS_FORMAT
from torch6dma.errors import InputError
from torch6dma.files import PathLike, read_json, staged, write_json, write_yaml
from torch6dma.hardware import Design, Panel
from torch6dma.presentation.console import table_text
from torch6dma.report import draw_run, tables
from torch6dma.report.matlab import write_mat
from torch6dma.report.page import paragraph, table_html
from torch6dma.report.run_report import run_figures
from torch6dma.settings import restore
from torch6dma.system import SavedDesign, load_design

RESULTS = "results.json"
MAT = "results.mat"
CONFIG = "config.yaml"
POSES = "sounding_poses.csv"
PRODUCTS = (RESULTS, MAT, "designs", "figures", "report.html", "latex", POSES)


@dataclass(frozen=True, repr=False)
class SchemeResults:
    """One scheme's rates in bit/s/Hz. ``entry`` is its part of ``results.json``."""

    name: str
    entry: Mapping[str, Any]

    @property
    def sum_rate(self) -> np.ndarray:
        """The ergodic sum rate, ``[drops]``."""
        return np.array(self.entry["sum_rate"])

    @property
    def uatf_sum_rate(self) -> np.ndarray:
        """Its use-and-then-forget bound, ``[drops]``."""
        return np.array(self.entry["uatf_sum_rate"])

    @property
    def user_rates(self) -> np.ndarray:
        """Each user's ergodic rate, ``[drops, users]``, with NaN in a place that holds no user."""
        return np.array(self.entry["user_rates"], dtype=float)

    @property
    def mean(self) -> float:
        """The mean sum rate. It leaves out the drops that a shared pose was fitted to."""
        return self.entry["mean"]

    @property
    def interval(self) -> tuple[float, float] | None:
        """The mean's 95% interval, or None for a single drop."""
        return self.entry["interval"] and tuple(self.entry["interval"])

    def __getitem__(self, key: str) -> Any:
        return self.entry[key]

    def __repr__(self) -> str:
        return f"{self.name}: {tables.with_interval(self.entry)} bit/s/Hz"


@dataclass(frozen=True, repr=False, eq=False)
class Results:
    """Rates, designs and figures. It prints as a table, and ``results["6dma"]`` is one scheme's `SchemeResults`.

    Attributes:
        record: The content of ``results.json``.
        designs: Each scheme's `Design`, on the CPU.
    """

    record: Mapping[str, Any]
    designs: Mapping[str, Design]

    @property
    def schemes(self) -> dict[str, SchemeResults]:
        """Each scheme's rates, by name."""
        return {name: SchemeResults(name, entry) for name, entry in self.record["schemes"].items()}

    def __getitem__(self, name: str) -> SchemeResults:
        if name not in self.record["schemes"]:
            raise KeyError(f"{name!r} is not among the schemes {', '.join(self)}")
        return self.schemes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.record["schemes"])

    def table(self) -> str:
        """Return the table of mean rates, with the notes that its reader needs."""
        return "\n".join([table_text(*tables.scheme_table(self.record["schemes"])), *tables.notes(self.record)])

    __repr__ = table

    def _repr_html_(self) -> str:
        notes = map(paragraph, tables.notes(self.record))
        return "\n".join([table_html(*tables.scheme_table(self.record["schemes"])), *notes])

    def figures(self, size: str = "column") -> dict[str, Figure]:
        """Return the report's figures by name, for an IEEE ``column``, for ``two-column`` or for a ``slide``."""
        return run_figures(self.record, size)

    def save(self, folder: PathLike, overwrite: bool = False) -> Path:
        """Write the files of a run folder, but for TensorBoard's, and return the folder.

        Other results in the folder are replaced only with ``overwrite``.
        """
        folder = Path(folder).expanduser()
        stored = stored_record(folder)
        if stored is None:
            for name in (*PRODUCTS, CONFIG, "settings.json"):
                if (folder / name).exists() and not overwrite:
                    raise InputError(f"{folder} holds {name}. Choose another folder, or pass overwrite=True.")
        elif not overwrite and _essence(stored) != _essence(self.record):
            raise InputError(f"{folder} holds other results. Choose another folder, or pass overwrite=True.")
        with staged(folder, RESULTS) as draft:
            write_yaml(draft / CONFIG, self.record["settings"])
            self.write(draft)
            write_json(draft / RESULTS, self.record)
            written = {file.relative_to(draft) for file in draft.rglob("*")}
        for file in _optional_files(stored) - written:  # Those of the replaced results must not pass for these.
            (folder / file).unlink(missing_ok=True)
        return folder

    def write(self, folder: Path) -> dict[str, np.ndarray]:
        """Write the designs, ``results.mat``, the figures and the report, and return the figures as RGB arrays."""
        record = self.record
        settings = self.record["settings"]
        radio = restore(Radio, settings)
        for name, design in self.designs.items():
            source = design.origin and design.origin.source
            users = tuple(map(source.users_of, range(len(source.drops)))) if source else record["users"]
            saved = SavedDesign(design, record["aps"], users, record["drops"])
            design.save(folder / "designs" / f"{name}.npz")
            saved.save_table(folder / "designs" / f"{name}.csv", _panel(design, settings), radio.wavelength_mm)
            if design.power_db is not None:
                saved.save_power_table(folder / "designs" / f"{name}_power.csv", radio.tx_power_dbm)
        if plan := record.get("sounding"):
            poses = Design(plan["positions"], plan["orientations"])
            numbers = tuple(str(number + 1) for number in range(len(poses.positions)))
            panel = _panel(poses, settings)
            SavedDesign(poses, record["aps"], (), numbers).save_table(
                folder / POSES, panel, radio.wavelength_mm, "pose"
            )
        self.save_mat(folder / MAT)
        return draw_run(record, folder)

    def save_mat(self, path: PathLike) -> None:
        """Write the rates and the designs as a MATLAB file."""
        write_mat(path, self.record, self.designs)


def _optional_files(record: Mapping[str, Any] | None) -> set[Path]:
    """Return the files that these results may have written, and that other results may not write."""
    if record is None:
        return set()
    designs = [Path(name + end).name for name in record["schemes"] for end in (".npz", ".csv", "_power.csv")]
    figures = [f"{name}.{end}" for name in ("layout", "moves", "pattern") for end in ("png", "pdf", "csv")]
    return {Path(POSES), *(Path("designs", name) for name in designs), *(Path("figures", name) for name in figures)}


def _panel(design: Design, settings: Mapping[str, Any]) -> Panel:
    """Return the design's panel or, if it has a pattern that cannot be built here, one of the same shape."""
    if design.system is not None:
        return design.system.panel

    def shape(values: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in values.items() if key != "pattern"}

    array = (design.origin.source.settings if design.origin and design.origin.source else settings)["array"]
    per_ap = {label: shape(values) for label, values in array.get("per_ap", {}).items()}
    return restore(Panel, {"array": {**shape(array), "per_ap": per_ap}})


def stored_record(folder: Path) -> dict[str, Any] | None:
    """Return the results that a folder holds, if they are ours."""
    try:
        record = read_json(folder / RESULTS, RESULTS_FORMAT, "results file")
    except InputError:
        return None
    return record if record.keys() >= {"schemes", "settings", "versions"} else None


def _essence(record: Mapping[str, Any]) -> str:
    settings = {key: value for key, value in record["settings"].items() if key != "overwrite"}
    return json.dumps(
        [settings, {name: entry["sum_rate"] for name, entry in record["schemes"].items()}], sort_keys=True
    )


def load_results(folder: PathLike) -> Results:
    """Read the folder of a finished run or of `Results.save`. Designs whose files are gone are left out.

    Args:
        folder: The one that holds ``results.json``.
    """
    path = Path(folder).expanduser()
    path = path if path.is_file() else path / RESULTS
    record = read_json(path, RESULTS_FORMAT, "results file")
    for key in ("schemes", "settings", "aps", "users", "drops", "fitted_drops", "layout"):
        if key not in record:
            raise InputError(f"{path} is not the results of a run: it has no {key}.")
    files = {name: path.parent / "designs" / Path(f"{name}.npz").name for name in record["schemes"]}
    return Results(record, {name: load_design(file).design for name, file in files.items() if file.exists()})

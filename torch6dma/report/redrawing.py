"""Figures from saved results."""

from pathlib import Path

from torch6dma.comparison.statistics import RESULTS_FORMAT
from torch6dma.errors import InputError, check_choice
from torch6dma.files import PathLike, read_json
from torch6dma.presentation.charts import save_chart
from torch6dma.presentation.style import SIZES, paper_style

from .run_report import draw_run, run_charts, run_text
from .study_report import STUDY_FORMAT, draw_study, study_charts, study_text


def redraw(folder: PathLike, size: str = "column") -> Path:
    """Draw a finished run's or study's figures again from its saved results.

    Args:
        folder: The run's or the study's.
        size: ``column`` rewrites the figures, the report and the files for LaTeX. ``two-column`` and ``slide`` write
            the figures alone, into a folder of that name under ``figures``.

    Returns:
        The report's path, or that folder.
    """
    check_choice("size", size, SIZES)
    folder = Path(folder).expanduser()
    is_study = (folder / "study.json").exists()
    if not (is_study or (folder / "results.json").exists()):
        raise InputError(f"{folder} has no results.json or study.json. Name a finished run or study folder.")
    name, version, kind = ("study", STUDY_FORMAT, "study") if is_study else ("results", RESULTS_FORMAT, "results file")
    results = read_json(folder / f"{name}.json", version, kind)
    try:
        if size == "column":
            (draw_study if is_study else draw_run)(results, folder)
            return folder / "report.html"
        with paper_style(study_text(results) if is_study else run_text(results), size):
            swept = ((each.stem, each.chart) for each in study_charts(results))
            for stem, chart in swept if is_study else run_charts(results).items():
                save_chart(chart, folder / "figures" / size / stem)
    except KeyError as error:
        raise InputError(f"The results in {folder} are not whole: {error} is missing.") from None
    return folder / "figures" / size

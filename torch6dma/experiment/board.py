"""A run's or a study's TensorBoard events. Each scheme is a TensorBoard run, so their curves share a chart."""

import struct
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter

from torch6dma.comparison.workload import Workload
from torch6dma.optim.base import schedule_value
from torch6dma.solver.search import Search
from torch6dma.solver.watching import Moment, Watcher

from .hparams import summaries

FLUSH_SECONDS = 2
FIRST_CHUNK = "ergodic_sum_rate/first_chunk"
ALL_DROPS = "ergodic_sum_rate/all_drops"
METRICS = {"summary/sum_rate": "mean", "summary/fifth_percentile": "fifth_percentile_user_rate"}


class _CurveLog(Watcher):
    def __init__(self, writer: Callable[[], SummaryWriter]) -> None:
        self.writer = writer
        self.in_main_search = False

    def reached(self, moment: Moment) -> None:
        if moment.search is not None and not self.in_main_search:
            self.in_main_search = True
            text = f"The main search begins at {moment.spent} on the curves' axis. Earlier work went to find a start."
            if moment.spent:
                self.writer().add_text("main_search", text, moment.spent)
        if moment.sum_rate is None:
            return
        self.writer().add_scalar(FIRST_CHUNK, moment.sum_rate, moment.spent)
        if moment.search is not None:
            _log_steps(self.writer(), moment.search, moment.spent)


def _log_steps(writer: SummaryWriter, search: Search, iteration: int) -> None:
    """Log each variable's step size and mean gradient norm."""
    if search.optimizer is None:
        return
    groups = {param: group for group in search.optimizer.param_groups for param in group["params"]}
    norms = {}
    for variable, param in search.params.items():
        if (group := groups.get(param)) is None:  # A user's own optimizer may leave a variable out.
            continue
        smoothing = schedule_value(group, "gamma", max(search.taken - 1, 0)) if "gamma" in group else 1.0
        writer.add_scalar(f"step_size/{variable}", group["lr"] * smoothing, iteration)
        if search.taken and (gradient := search.gradient(param)) is not None:
            norms[variable] = gradient.reshape(len(gradient), -1).norm(dim=1).mean()
    if norms:
        on_the_host = torch.stack(list(norms.values())).tolist()  # One copy waits for a GPU once.
        for variable, norm in zip(norms, on_the_host, strict=True):
            writer.add_scalar(f"gradient_norm/{variable}", norm, iteration)


class Board(ExitStack):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.writers: dict[str, SummaryWriter] = {}

    def writer(self, name: str) -> SummaryWriter:
        if name not in self.writers:
            self.writers[name] = self.enter_context(SummaryWriter(self.folder / name, flush_secs=FLUSH_SECONDS))
        return self.writers[name]

    def watcher(self, name: str) -> Watcher:
        """Return a watcher that logs a first chunk's curve under this name."""
        return _CurveLog(partial(self.writer, name))

    def start(self, workload: Workload) -> None:
        """Log the settings as each scheme's hparams."""
        self.steps = int(workload.comparison.solver.iterations)
        for scheme in workload.comparison.listed:
            events = self.writer(scheme.name).file_writer
            assert events is not None
            for summary in summaries(workload, scheme, self.folder.parent, list(METRICS)):
                events.add_summary(summary)

    def rates(self, results: Mapping[str, Any], final: bool) -> None:
        """Log each scheme's curve, or a level line for a scheme without one."""
        curves = [entry["curve"]["iteration"] for entry in results["schemes"].values() if "curve" in entry]
        iterations = max(curves, key=max, default=[0, self.steps])
        for name, entry in results["schemes"].items():
            level = entry.get("uncertain", entry)["mean"]  # which is what the curves show
            means = entry["curve"]["mean"] if "curve" in entry else [level] * len(iterations)
            if final or "curve" not in entry:  # The first chunk's curves were logged as they grew.
                for iteration, mean in zip(entry.get("curve", {}).get("iteration", iterations), means, strict=True):
                    self.writer(name).add_scalar(ALL_DROPS if final else FIRST_CHUNK, mean, iteration)
            for metric, key in METRICS.items() if final else ():
                self.writer(name).add_scalar(metric, entry[key])

    def study(self, results: Mapping[str, Any]) -> None:
        """Log each curve over all drops, and each sweep against the number of its value, from 0."""
        counts: Counter[tuple[str, str]] = Counter()
        for point in results["points"]:
            place = point["scenario"], point["sweep"]
            for name, series in point["series"].items():
                writer = self.writer(f"{point['scenario']}/{name}")
                entry = results["tasks"][series["task"]]
                if point["sweep"] is not None:
                    writer.add_scalar(f"sweep/{point['sweep']}", entry["mean"], counts[place])
                elif curve := entry.get("curve"):
                    for iteration, mean in zip(curve["iteration"], curve["mean"], strict=True):
                        writer.add_scalar(ALL_DROPS, mean, iteration)
            counts[place] += 1

    def pictures(self, images: Mapping[str, np.ndarray], drops: int) -> None:
        """Log RGB arrays, such as those of `Results.write`."""
        for name, image in images.items():
            self.writer(".").add_image(f"pictures/{name}", image, drops, dataformats="HWC")

    def pngs(self, pngs: Mapping[str, bytes], drops: int) -> None:
        """Log PNG files as they are. ``add_image`` would encode each again."""
        events = self.writer(".").file_writer
        assert events is not None
        for name, png in pngs.items():
            width, height = struct.unpack(">II", png[16:24])  # from the PNG's header
            image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
            events.add_summary(Summary(value=[Summary.Value(tag=f"pictures/{name}", image=image)]), drops)

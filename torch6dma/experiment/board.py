"""A run's TensorBoard events. Each scheme is a TensorBoard run, so their curves share a chart."""

import struct
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter

from torch6dma.comparison.workload import Workload
from torch6dma.optim.base import schedule_value
from torch6dma.solver.search import Search

from .hparams import summaries

FLUSH_SECONDS = 2
FIRST_CHUNK, ALL_DROPS = "ergodic_sum_rate/first_chunk", "ergodic_sum_rate/all_drops"
MAIN_SEARCH = "ergodic_sum_rate/main_search_has_begun"  # 0 and then 1, beside the curves
METRICS = {"summary/sum_rate": "mean", "summary/fifth_percentile": "fifth_percentile_user_rate"}


class Board(ExitStack):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.writers: dict[str, SummaryWriter] = {}

    def writer(self, name: str) -> SummaryWriter:
        if name not in self.writers:
            self.writers[name] = self.enter_context(SummaryWriter(self.folder / name, flush_secs=FLUSH_SECONDS))
        return self.writers[name]

    def point(self, name: str, iteration: int, sum_rate: float, search: Search | None) -> None:
        """Log a point of the first chunk's curve, with each variable's step size and mean gradient norm."""
        writer = self.writer(name)
        writer.add_scalar(FIRST_CHUNK, sum_rate, iteration)
        writer.add_scalar(MAIN_SEARCH, search is not None, iteration)
        if search is None or search.optimizer is None:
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
        for variable, norm in zip(norms, torch.stack([*norms.values()]).tolist() if norms else [], strict=True):
            writer.add_scalar(f"gradient_norm/{variable}", norm, iteration)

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

"""A run's TensorBoard events. Each scheme is a TensorBoard run, so their curves share a chart."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from torch6dma.design.search import Search
from torch6dma.files import flatten
from torch6dma.optim.base import schedule_value

FLUSH_SECONDS = 2


class Board(ExitStack):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.writers: dict[str, SummaryWriter] = {}

    def writer(self, name: str) -> SummaryWriter:
        if name not in self.writers:
            self.writers[name] = self.enter_context(SummaryWriter(self.folder / name, flush_secs=FLUSH_SECONDS))
        return self.writers[name]

    def point(self, name: str, iteration: int, sum_rate: float, search: Search) -> None:
        """Log a point of the first chunk's curve, with each variable's step size and mean gradient norm."""
        writer = self.writer(name)
        writer.add_scalar("sum_rate/first_chunk", sum_rate, iteration)
        groups = search.optimizer.param_groups if search.optimizer else []
        for (variable, param), group in zip(search.params.items(), groups, strict=True):
            smoothing = schedule_value(group, "gamma", max(search.taken - 1, 0)) if "gamma" in group else 1.0
            writer.add_scalar(f"step_size/{variable}", group["lr"] * smoothing, iteration)
            if (gradient := search.gradient(param)) is not None:
                writer.add_scalar(f"gradient_norm/{variable}", gradient.flatten(1).norm(dim=1).mean().item(), iteration)

    def finish(self, results: Mapping[str, Any], images: Mapping[str, np.ndarray]) -> None:
        """Log the curves over all drops, the settings with each scheme's rates, and the pictures."""
        settings = {
            k: v if isinstance(v, bool | int | float) else str(v) for k, v in flatten(results["settings"]).items()
        }
        for name, entry in results["schemes"].items():
            flat = {"iteration": [0, settings["solver.iterations"]], "mean": [entry["mean"]] * 2}
            curve, writer = entry.get("curve", flat), self.writer(name)
            for iteration, mean in zip(curve["iteration"], curve["mean"], strict=True):
                writer.add_scalar("sum_rate/all_drops", mean, iteration)
            metrics = {"final/sum_rate": entry["mean"], "final/fifth_percentile": entry["fifth_percentile_user_rate"]}
            writer.add_hparams({"scheme": name, **settings}, metrics, run_name=".")
        for name, image in images.items():
            self.writer(".").add_image(f"pictures/{name}", image, dataformats="HWC")

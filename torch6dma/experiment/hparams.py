"""A scheme's row on TensorBoard's HParams page.

Every run declares the same columns, each with one type, because the page takes them from the first run that it finds.
"""

from pathlib import Path
from typing import Any, get_args

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2

from torch6dma.comparison import Comparison
from torch6dma.comparison.workload import Workload
from torch6dma.schemes import Scheme
from torch6dma.settings import lookup

from .help import typed
from .schema import GROUPS

SHOWN = ("scheme", "scenario", "receiver", "pilots.count", "radio.tx_power_dbm")  # the page opens with five
TYPES = {bool: api_pb2.DATA_TYPE_BOOL, float: api_pb2.DATA_TYPE_FLOAT64, str: api_pb2.DATA_TYPE_STRING}


def _column_type(hint: Any) -> type:
    kinds = set(get_args(hint) or [hint]) - {type(None)}
    if kinds == {bool}:
        return bool
    return float if kinds <= {int, float} and "Sequence" not in str(hint) else str


def row(workload: Workload, scheme: Scheme) -> dict[str, Any]:
    """Return each column's value. A number that is not set, such as ``pilots.count`` under perfect CSI, is 0."""
    settings = workload.comparison.settings()
    values = {"scheme": scheme.name, "scenario": settings["scenario"]["name"]}
    values["receiver"] = scheme.system(workload.system).receiver.name
    chosen = [
        entry for group in ("scenario", "receiver") for choice in GROUPS[group].values() for entry in choice.settings
    ]
    for entry in (*Comparison.declared(), *chosen):
        if entry.key not in ("schemes", "scenario.name"):
            kind = _column_type(entry.hint)
            value = lookup(settings, entry.key)
            values[entry.key] = (
                typed(value) if kind is str else kind(entry.checked(value) if value == "auto" else value or 0)
            )
    return values


def summaries(workload: Workload, scheme: Scheme, folder: Path, metrics: list[str]) -> list[Summary]:
    values = row(workload, scheme)
    experiment = api_pb2.Experiment(
        hparam_infos=[
            api_pb2.HParamInfo(name=key, type=TYPES[type(value)], differs=key in SHOWN) for key, value in values.items()
        ],
        metric_infos=[api_pb2.MetricInfo(name=api_pb2.MetricName(tag=tag)) for tag in metrics],
    )
    # Rows of one name are merged, so it holds the whole path.
    session = plugin_data_pb2.SessionStartInfo(group_name=f"{scheme.name} {folder.name} in {folder.parent}")
    for key, value in values.items():
        setattr(
            session.hparams[key], {bool: "bool_value", float: "number_value", str: "string_value"}[type(value)], value
        )
    contents = {
        metadata.EXPERIMENT_TAG: plugin_data_pb2.HParamsPluginData(experiment=experiment),
        metadata.SESSION_START_INFO_TAG: plugin_data_pb2.HParamsPluginData(session_start_info=session),
    }
    return [
        Summary(value=[Summary.Value(tag=tag, metadata=metadata.create_summary_metadata(content))])
        for tag, content in contents.items()
    ]

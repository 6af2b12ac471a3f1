"""The score command: the design's own settings, with the typed ones in their place."""

import copy
import warnings
from pathlib import Path

from torch6dma.api.scores import Scores
from torch6dma.comparison.scoring import Scoring
from torch6dma.comparison.summary import versions
from torch6dma.comparison.unused_settings import unused_warnings
from torch6dma.errors import InputError
from torch6dma.files import write_json
from torch6dma.presentation.console import Progress
from torch6dma.settings import OWN, lookup, restore
from torch6dma.system import SavedDesign, load_design
from torch6dma.system.saved_design import design_settings
from torch6dma.system.system_record import TARGET, named_class

from .configured import Config, prepare, typed_keys, without_later_defaults
from .folder import claim
from .options import ScoreOptions
from .own_classes import with_class_defaults
from .schema import PLAIN, check_keys

FORMAT = 1
OWN_KEYS = ("design", "design_drop", "errors")
SITE_KEYS = ("scenario", "scenario.aps", "scenario.paths", "scenario.users", "scenario.file")
DESIGNING = ("solver", "schemes", "objective", "policy", "pose", "power", "tracking", "sounding")


def main(config: Config, folder: Path) -> None:
    own = {key: config.pop(key) for key in OWN_KEYS}
    typed = typed_keys()
    check_keys(own, PLAIN["score"])
    options = restore(ScoreOptions, own)
    if options.design is None:
        raise InputError("Name the design to score, as in design=outputs/RUN/designs/6dma.npz.")
    saved = load_design(Path(options.design).expanduser())
    run = prepare(_settings(saved, config, typed))
    unused = [key for key in typed if key.partition(".")[0] in DESIGNING or key.startswith("evaluation.curve")]
    unused = [key for key in unused if key != "objective.downlink_share"]
    others = [key for key in typed if key not in unused and not key.startswith("array.")]
    for message in [f"{key} has no effect on a finished design." for key in unused] + unused_warnings(
        [run.comparison], others
    ):
        warnings.warn(message, stacklevel=2)
    same_drops = run.comparison.scenario.drops is None or not set(typed) & set(SITE_KEYS)
    scoring = Scoring(
        saved.design, run.workload, options.errors, options.design_drop, same_drops and "drops" not in typed
    )

    shown = {**run.config, "drops": len(scoring.numbers), **own}
    source = scoring.source
    with claim(folder, "score", without_later_defaults({**shown, "overwrite": None}), shown, ["score.json"]):
        print(f"Scoring on {source.settings['scenario']['name']}, {len(source.drops)} drops.", flush=True)
        with Progress(len(scoring.numbers)) as bar:
            scores = Scores(scoring.entries(bar.update), source)
        results = {"schemes": scores.entries, "drops": source.drops, "users": source.user_axis, "settings": shown}
        write_json(folder / "score.json", {"format": FORMAT, **results, "versions": versions()})
    print(f"\n{scores}\n\nRun folder: {folder}")


def _settings(saved: SavedDesign, composed: Config, typed: list[str]) -> Config:
    assert saved.design.origin is not None and saved.design.origin.source is not None
    made = design_settings(saved.design.origin.source, saved.receiver)
    _check_known(made, typed)
    config = copy.deepcopy(composed)
    channel = made.get("channel", {})
    same_class = channel.get(TARGET) == composed["channel"][TARGET]
    made["channel"] = {key: value for key, value in channel.items() if same_class or key in composed["channel"]}
    for section, values in made.items():
        whole = section in ("scenario", "receiver") or not isinstance(values, dict)
        config[section] = copy.deepcopy(values if whole else {**composed.get(section, {}), **values})
    config.update({key: composed[key] for key in ("device", "backend", "overwrite")})
    if set(typed) & set(SITE_KEYS):
        config.update(drops=None)
    for key in typed:
        section, _, name = key.partition(".")
        if name and isinstance(composed.get(section), dict):
            name = name.partition(".")[0]
            config[section][name] = composed[section].get(name)
        elif section in composed:
            config[section] = composed[section]
    share = config["objective"]["downlink_share"]
    config.update(
        {key: composed[key] for key in ("solver", "policy", "pose", "sounding")},
        objective={"downlink_share": share},
        schemes=["fpa"],
    )
    if config["drops"] is None and config["scenario"]["name"] in ("uniform", "dense", "book"):
        config["drops"] = len(saved.drops)
    return config if same_class else with_class_defaults(config, typed)


def _check_known(made: Config, typed: list[str]) -> None:
    """Refuse to guess what the file does not say. It is data, so it does not choose a module to import either."""
    scenario = str(lookup(made, "scenario.name", OWN))
    if scenario.startswith(OWN) and "scenario" not in typed:
        raise InputError(
            "The design does not say which scenario it was made for. Name it, as in scenario=etoile or "
            "scenario=site scenario.aps=FILE scenario.paths=FILE."
        )
    for section, keys in (("receiver", {"receiver", "receiver._target_"}), ("channel", {"channel._target_"})):
        if (target := lookup(made, f"{section}.{TARGET}")) and not keys & set(typed):
            named_class(section, target, object, trusted=False)
    if untold := [section for section in ("array", "radio") if section not in made]:
        warnings.warn(
            f"The design has no {' or '.join(untold)} settings. Those not typed are the defaults.", stacklevel=2
        )

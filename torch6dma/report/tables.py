"""Results as rows of plain text."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from torch6dma.comparison.statistics import PARTS, REFERENCE
from torch6dma.presentation.intervals import with_interval
from torch6dma.presentation.sentences import few_poses_note, home_note

from .names import SOLVERS, VARIABLES, in_a_sentence, listed, series_name, with_key
from .old_results import set_up_of

Rows = tuple[list[str], list[list[str]]]
TIMES = {"design_seconds": "Time to\ndesign (s)", "seconds": "Time with\nevaluation (s)"}  # the first that results have
USERS_NAMED = 8
USERS_LISTED = 50


def scheme_table(schemes: Mapping[str, Any], for_paper: bool = False) -> Rows:
    """For a paper there are no keys and no times, and the caption has the units."""
    unit, paired = ("", "") if for_paper else ("\n(bit/s/Hz, 95%)", "\n(paired, 95%)")
    header = [
        "Scheme" + (" [key]" if not for_paper else ""),
        f"Sum rate{unit}",
        f"Gain over\nfixed antennas{paired}",
        "5th-percentile\nuser rate",
    ]
    header[3] = "5th pct.\nuser rate" if for_paper else header[3]
    clock = next((key for key in TIMES if all(key in entry for entry in schemes.values())), "")
    timed = bool(clock) and not for_paper
    parts = [part for part in PARTS if all(part in entry for entry in schemes.values())]
    if "uncertain" in parts:
        header[1] = f"Sum rate with\nusers in place{unit}"
    header += [f"{what}\n{PARTS[part]}" for part in parts for what in ("Sum rate", "Gain")]

    valued = all("own_objective" in entry for entry in schemes.values())  # A user's own objective has any scale.
    promised = any("promised" in entry for entry in schemes.values())
    header += ["Promised by\nthe estimate"] if promised else []
    ranged = any("promised_gain" in entry for entry in schemes.values())
    header += ["Gain, within the\nestimate's error"] if ranged else []
    counted = any("credit" in entry for entry in schemes.values())  # Baselines are compared by their cost.

    def cells(entry: Mapping[str, Any]) -> list[str]:
        return [with_interval(entry), with_interval(entry.get("gain_over_fpa"), "+")]

    rows = [
        [
            series_name(name) if for_paper else with_key(name),
            *cells(entry),
            f"{entry['fifth_percentile_user_rate']:.2f}",
        ]
        + [cell for part in parts for cell in cells(entry[part])]
        + ([with_interval(entry.get("promised"))] if promised else [])
        + ([_between(entry.get("promised_gain"))] if ranged else [])
        + ([with_interval(entry["utility"], digits=".4g")] if valued else [])
        + ([f"{entry['design_samples']:,}" if "design_samples" in entry else ""] if counted else [])
        + ([f"{entry[clock]:.2f}"] if timed else [])
        for name, entry in schemes.items()
    ]
    optional = {"Objective\n(95%)": valued, "Fading samples\nfor a design": counted, TIMES.get(clock, ""): timed}
    return header + [title for title, shown in optional.items() if shown], rows


def _between(gain: Mapping[str, Any] | None) -> str:
    return "" if gain is None else "{:+.2f} to {:+.2f}".format(*gain["interval"])


def user_table(results: Mapping[str, Any]) -> Rows:
    """Return each user's mean rate over the drops that it is in: of many users, those of the weakest."""
    rates = np.array([entry["user_rates"] for entry in results["schemes"].values()], dtype=float)
    labels = np.broadcast_to(np.array(results["users"], dtype=object), rates.shape[1:])
    found: dict[str, list[np.ndarray]] = {}
    for drop, place in np.argwhere(np.isfinite(rates[0])):
        if drop >= results["fitted_drops"]:
            found.setdefault(labels[drop, place], []).append(rates[:, drop, place])
    means = {label: np.mean(values, 0) for label, values in found.items()}
    many = len(means) > USERS_LISTED
    shown = sorted(means, key=lambda label: means[label].mean())[:USERS_LISTED] if many else list(means)
    header = f"The weakest {USERS_LISTED} of {len(means)} users" if many else "User"
    return [header, *map(series_name, results["schemes"])], [
        [label, *(f"{rate:.2f}" for rate in means[label])] for label in shown
    ]


def angle_table(results: Mapping[str, Any]) -> Rows:
    panels = zip(results["aps"], results["layout"]["moves"]["orientations_deg"], strict=True)
    rows = [[ap, *(f"{round(angle, 1) + 0.0:.1f}" for angle in angles)] for ap, angles in panels]
    return ["AP", "Pitch (°)", "Roll (°)", "Yaw (°)"], rows


def notes(results: Mapping[str, Any], for_paper: bool = False) -> list[str]:
    """Return what a reader of a run's table must also know. For a paper, schemes have names in place of keys."""
    lines = []
    fitted = results["fitted_drops"]
    drops = len(results["drops"])
    schemes = results["schemes"]
    named = in_a_sentence if for_paper else str
    if fitted:
        lines.append(f"One pose was fitted to the first {fitted} drops. The table covers the other {drops - fitted}.")
    if pilots := results["settings"]["pilots"]["count"]:
        lines.append(f"Rates treat estimation errors as noise, and include the overhead of {pilots} pilots.")
    if sounded := [entry for entry in schemes.values() if "promised" in entry]:
        lines.append(
            f"Poses and weights come from {sounded[0]['pilot_symbols']:,} pilot symbols a drop, whose time the rates "
            f"leave out. Rates are on the true channel. {_fit(sounded[0])}"
        )
    elif "held_out_fit" in results:
        lines.append(f"These are the rates that the estimated paths promise, and not measured ones. {_fit(results)}")
    for remark in results.get("remarks", []):
        subjects, _, text = remark.partition(": ")
        about_schemes = set(keys := subjects.split(" and ")) <= schemes.keys()
        lines.append(f"{listed(map(named, keys))}: {text}" if about_schemes else remark)
    if not for_paper:  # A paper has its methods text for this.
        lines += solver_notes(schemes)
    if poses := [entry["sounded_poses"] for entry in schemes.values() if "sounded_poses" in entry]:
        lines.append(str(few_poses_note(min(poses))))
    if sentence := weights_note(schemes, named):
        lines.append(f"{sentence}.")
    if sentence := variables_note(results, named):
        lines.append(f"{sentence}.")
    for key, entry in schemes.items():
        lines += _scheme_notes(named(key), entry, results, bool(sounded))
    return [line[0].upper() + line[1:] for line in lines] if for_paper else lines


def solver_notes(schemes: Mapping[str, Any]) -> list[str]:
    """Name the solver that ran, with the work of its longest search, and say whose method it is."""
    searches = [each for entry in schemes.values() for each in entry.get("searches", ()) if "preset" in each]
    if not searches:
        return []
    search = max(searches, key=lambda each: (each["steps"], each["scouts"]))
    preset = search["preset"]
    name = f"{SOLVERS[preset]} (solver={preset})"
    if search["changes"] or search["optimizer"].startswith("your own"):
        name = f"{search['optimizer']}, with settings that differ from solver={preset}"
    text = f"The solver is {name}: {search['steps']:,} steps"
    if search["scouts"]:
        text += f", after each AP has tried {search['scouts']} starts"
    if preset == "paper":
        return [f"{text}. The paper gives no step sizes, so those are ours."]
    return [f"{text}. It is torch6dma's own, and solver=paper runs the paper's Algorithm 1."]


def weights_note(schemes: Mapping[str, Any], named: Callable[[str], str]) -> str | None:
    """Say which schemes have tuned weights, if others do not. Their gain is then not from the pose alone."""
    tuned, closed = (
        [named(key) for key, entry in schemes.items() if entry.get("weights_from") == how]
        for how in ("tuned", "closed form")
    )
    if not (tuned and closed):
        return None
    return f"The solver tunes the combining weights of {listed(tuned)}; those of {listed(closed)} are the closed form"


def variables_note(results: Mapping[str, Any], named: Callable[[str], str]) -> str | None:
    """Say what each scheme tuned, if the model has more variables than the pose and the weights."""
    tuned = {
        key: list(dict.fromkeys(name for search in entry.get("searches", []) for name in search.get("tuned", [])))
        for key, entry in results["schemes"].items()
    }
    others = {name for names in tuned.values() for name in names} - {"positions", "orientations", "weights"}
    if not (others or set_up_of(results).get("variables")):
        return None
    groups: dict[str, list[str]] = {}
    for key, names in tuned.items():
        words = [VARIABLES.get(name, name.removeprefix("extra.")) for name in names]
        groups.setdefault(listed(words) if words else "nothing", []).append(named(key))
    return "The solver tunes " + "; ".join(f"{what} for {listed(keys)}" for what, keys in groups.items())


def _scheme_notes(name: str, entry: Mapping[str, Any], results: Mapping[str, Any], sounded: bool) -> Iterator[str]:
    fpa = results["schemes"].get(REFERENCE)
    drops = len(results["drops"])
    if (gain := entry.get("gain_over_fpa_on_fitted_drops")) and entry["receiver"] == fpa["receiver"]:
        yield f"{name}: the gain on the fitted drops is {with_interval(gain, '+')}."
    if sounded and fpa and "known_fpa_sum_rate" in entry:
        level = np.mean(entry["known_fpa_sum_rate"][results["fitted_drops"] :])
        yield f"{name}: its gain is over fixed antennas that know the true statistics too, and reach {level:.2f}."
    if reference := entry.get("reference"):
        yield (
            f"{name} is a reference, and has no design to apply. Over its {reference['samples']} fading samples a "
            f"drop, the 95% sampling interval is {with_interval(reference)}."
        )
    if moved := entry.get("gain_from_movement"):
        yield (
            f"{name}: movement adds {with_interval(moved, '+')} over fixed antennas on the same samples, whose weights "
            "also know each sample. Any other gain comes from such weights, or from sampling."
        )
    if count := entry.get("unimproved_drops"):
        yield f"{name}: the search found nothing better in {count} of {drops} drops, and returns its start there."
    if np.any(entry.get("kept_home")):
        yield f"{name}: {home_note(entry['kept_home'], results['aps'])}."
    if "unrounded_sum_rate" in entry:
        before = np.mean(entry["unrounded_sum_rate"][results["fitted_drops"] :])
        yield f"{name}: {entry['mean']:.2f} after rounding to the motors' steps, {before:.2f} before."
    if "violation" in entry:
        yield f"{name}: {violations(entry)}."
    if "under_min_rate" in entry:
        yield f"{name}: {_shortfalls(entry['under_min_rate'], results['settings']['objective']['min_rate'], drops)}"


def _fit(holder: Mapping[str, Any]) -> str:
    fits = [fit for drop in holder["held_out_fit"] for fit in drop if fit is not None]
    if not fits:
        return "The held-out samples are too few or too faint to check the estimate."
    middle = np.median(fits)
    least = min(fits)
    return f"The held-out fit (1 where the model holds) has the median {middle:.2f} and the minimum {least:.2f}."


def violations(entry: Mapping[str, Any]) -> str:
    """Say how a scheme meets a user's own constraints."""
    missed = [each for each in entry["violation"] if each > 0]
    if not missed:
        return "every constraint is met"
    return f"a constraint is violated in {len(missed)} of {len(entry['violation'])} drops, by up to {max(missed):.3g}"


def _shortfalls(users: list[dict[str, Any]], min_rate: float | list[float], drops: int) -> str:
    floor = str(min_rate) if isinstance(min_rate, list) else f"{min_rate:g}"
    if not users:
        return f"every user reaches the minimum rate of {floor}."
    worst = sorted(users, key=lambda user: user["rate"])[:USERS_NAMED]
    rates = [f"{user['rate']:.3f}" if user["has_path"] else "no path" for user in worst]
    named = ", ".join(f"drop {user['drop']} {user['user']} ({rate})" for user, rate in zip(worst, rates, strict=True))
    more = "; results.json lists all under under_min_rate" if len(users) > USERS_NAMED else ""
    affected = len({user["drop"] for user in users})
    count = f"{len(users)} users in {affected} of {drops} drops"
    return f"the minimum rate of {floor} is not met for {count}: {named}{more}."

"""The sentences of a methods paragraph that say how each design was made. They come from the journal of what ran."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from .names import VARIABLES, in_a_sentence, listed
from .tables import violations, weights_note

Entries = Mapping[str, Mapping[str, Any]]
CSSCA = "constrained stochastic successive convex approximation (CSSCA)"
ADAPTIVE = f"the variant of {CSSCA} in torch6dma, with adaptive step sizes"
PAPER = "zhang2026cellfree"
OPTIMIZER_CITES = {"cssca": ("liu2019stochastic",), "Adam": ("kingma2015adam",)}
SCHEME_CITES = {
    **dict.fromkeys(("best_fixed", "alternating"), ("shao2025distribution",)),
    "swarm": ("kennedy1995particle", "vandenbergh2004cooperative"),
    "selection": ("liu2025discrete",),
    "compact": ("3gpp38901",),
}
KINDS = {
    "alternating": ", on the orientations and the positions in turn",
    "shared": " in each drop of a batch, for one pose that serves many drops",
    "near": ", within the motors' reach of the last pose",
}


class Sentence(NamedTuple):
    """A sentence without its full stop.

    Attributes:
        formulas: Pairs of a part of the text and its form in LaTeX's mathematics.
        is_reminder: Whether it is for the author alone, as a list of settings by their keys is. It becomes a comment.
    """

    text: str
    cites: tuple[str, ...] = ()
    formulas: tuple[tuple[str, str], ...] = ()
    is_reminder: bool = False


def override(key: str, value: Any) -> str:
    return f"{key}={value if isinstance(value, str) else json.dumps(value)}"


def _counted(numbers: Iterable[int], noun: str) -> str:
    """Return "1 step", "300 steps" or, where a sweep changed the number, "30 to 300 steps"."""
    low = min(numbers := list(numbers))
    high = max(numbers)
    amount = f"{high:,}" if low == high else f"{low:,} to {high:,}"
    return f"{amount} {noun}" if high == 1 else f"{amount} {noun}s"


def _changes(search: Mapping[str, Any]) -> list[str]:
    """Return the settings in which a search's solver differs from its preset."""
    return [override(key, value) for key, value in search["changes"].items() if key != "solver.optimizer"]


def _method(search: Mapping[str, Any]) -> Sentence:
    optimizer = search["optimizer"]
    changed = " with changed settings" if _changes(search) else ""
    if optimizer.startswith("your own"):
        return Sentence("our own class " + optimizer.removeprefix("your own "))
    if optimizer != "cssca":
        return Sentence(f"projected {optimizer}", OPTIMIZER_CITES.get(optimizer, ()))
    if search["preset"] == "paper":
        return Sentence(f"Algorithm 1 of Zhang et al.{changed}", (PAPER,))
    if search["changes"].get("solver.adaptive", True):
        return Sentence(ADAPTIVE, OPTIMIZER_CITES["cssca"])
    return Sentence(CSSCA, OPTIMIZER_CITES["cssca"])


def _work(searches: Sequence[Mapping[str, Any]], solver: str) -> str:
    """Describe searches of one kind, which differ in their numbers alone."""

    def count(key: str, noun: str) -> str:
        return _counted((search[key] for search in searches), noun)

    first = searches[0]
    if first["kind"] == "trials":
        text = f"each AP tries {count('local_trials', 'pose')} under local MMSE"
        if any(search["network_trials"] for search in searches):
            text += f", and then {count('network_trials', 'pose')} under the system's own processing"
        return text
    text = (
        f"{solver} takes {count('steps', 'step')} of {count('samples', 'fading sample')}{KINDS.get(first['kind'], '')}"
    )
    others = [VARIABLES.get(name, name.removeprefix("extra.")) for name in first["tuned"] if not _is_pose(name)]
    if len(others) == len(first["tuned"]):
        text += f" on {listed(others)} alone"
    elif beside := [name for name in others if name != VARIABLES["weights"]]:
        text += f", which also set {listed(beside)}"
    if any(search["scouts"] for search in searches):
        text += f", after each AP has tried {count('scouts', 'starting pose')}"
    if any(search["starts"] > 1 for search in searches):
        text += f", from the best of {count('starts', 'start')}"
    if any(search.get("twice") for search in searches):
        text += ", and as many steps from the first pose"
    if any(search.get("in_squares") for search in searches):
        text += ", first in a square for each antenna and then again in the shared region"
    return text


def _is_pose(name: str) -> bool:
    return name in ("positions", "orientations")


def _solver_sentences(entries: Entries) -> Iterator[Sentence]:
    searches = [search for entry in entries.values() for search in entry.get("searches", ()) if "optimizer" in search]
    methods = list(dict.fromkeys(map(_method, searches)))
    if len(methods) == 1:
        yield methods[0]._replace(text=f"The solver is {methods[0].text}")
    if any(method.cites == (PAPER,) for method in methods):
        yield Sentence("The step sizes of Algorithm 1 are those of torch6dma, because its authors give none")
    if changes := list(dict.fromkeys(change for search in searches for change in _changes(search))):
        yield Sentence(f"Describe these changes to the solver: {', '.join(changes)}", is_reminder=True)
    schemes_by_work: dict[Sentence, list[str]] = {}
    for key, entry in entries.items():
        groups: dict[tuple[Any, ...], list[Mapping[str, Any]]] = {}
        for search in entry.get("searches", ()):
            method = None if search["kind"] == "trials" else _method(search)
            groups.setdefault((method, search["kind"], *search.get("tuned", ())), []).append(search)
        for (method, *_), group in groups.items():
            solver = method if method and len(methods) > 1 else Sentence("the solver")
            solver = solver._replace(text=solver.text.replace(ADAPTIVE, f"{ADAPTIVE},"))
            schemes_by_work.setdefault(Sentence(_work(group, solver.text), solver.cites), []).append(key)
    for work, keys in schemes_by_work.items():
        yield Sentence(f"For {listed(map(in_a_sentence, dict.fromkeys(keys)))}, {work.text}", work.cites)


def scheme_sentences(entries: Entries, policy: Mapping[str, str] | None, warm_start: bool) -> Iterator[Sentence]:
    """Yield what the solver did for each scheme, what else made a design, and where a design fell short."""
    yield from _solver_sentences(entries)
    if sentence := weights_note(entries, in_a_sentence):
        yield Sentence(sentence)
    if policy:
        network = {
            "unrolled": "sets the steps of an unrolled search",
            "messages": "passes messages along the links",
            "own": "is of our own design",
        }
        yield Sentence(
            f"The learned policy is a neural network that {network[policy['kind']]}, with {policy['weights']}"
        )
        if warm_start:
            yield Sentence("Each search for a drop's pose is given the policy's pose as a start")
    for key, entry in entries.items():
        if key in SCHEME_CITES:
            yield Sentence(f"The baseline {in_a_sentence(key)} follows", SCHEME_CITES[key])
        if count := entry.get("unimproved_drops"):
            yield Sentence(f"For {in_a_sentence(key)}, the search returned its start in {_counted([count], 'drop')}")
        if any(entry.get("violation", [])):
            yield Sentence(f"With {in_a_sentence(key)}, {violations(entry)}")
        if missed := entry.get("under_min_rate"):
            where = f"{_counted([len(missed)], 'user')} in {_counted([len({user['drop'] for user in missed})], 'drop')}"
            yield Sentence(f"With {in_a_sentence(key)}, the minimum rate is not met for {where}")

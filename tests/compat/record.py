"""Record what a release promises to keep: its interface, its random draws, and files that it stored.

Run it once for each release, from a checkout of that release: python -m tests.compat.record FOLDER.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch

from tests.compat.offered import interface, write

COMMANDS = {
    "run": ("scenario", "solver", "receiver"),
    "run_study": ("study",),
    "score": (),
    "train_policy": ("policy",),
}
TINY = ("scenario.num_aps=2", "scenario.num_users=3", "array.rows=1", "array.columns=2", "evaluation.samples=64")
RUN = (*TINY, "drops=4", "chunk_drops=2", "schemes=[fpa,6dma]", "evaluation.curve_points=2")
STOPPED = {  # the command, its overrides, and the file at whose appearance it is killed
    "run": ("run", (*RUN, "solver.iterations=2000"), "chunks/6dma/*.npz"),
    "shared": ("run", (*RUN, "solver.iterations=200", "pose.shared=true"), "chunks/6dma/pose.npz"),
    "study": ("study", (*RUN, "study=fronthaul", "scenario=dense", "solver.iterations=100"), "chunks/6dma*/*.npz"),
    "training": ("policy", ("policy=smoke", "policy.width=4"), "checkpoint.safetensors"),
}
BRIEF = (
    "policy.steps=40",
    "policy.drops=1",
    "policy.width=4",
    "policy.validation_drops=1",
    "policy.checkpoint_every=5",
)
STOPPED_LATER = {  # from format 2 on
    "default": ("run", RUN, "chunks/6dma/*.npz"),
    "robust": ("run", (*RUN, "robust.walk_m=1"), "chunks/6dma/*.npz"),
    "walking": ("run", (*RUN, "schemes=[one_off_robust,best_fixed]", "tracking.speed_mps=1"), "chunks/best*/*.npz"),
    "robust_study": ("study", (*RUN, "study=fronthaul", "scenario=dense", "robust.angle_deg=1"), "chunks/6dma*/*.npz"),
    "thorough": ("run", (*RUN, "schemes=[6dma]", "solver=thorough"), "chunks/6dma/*.npz"),
    "default_training": ("policy", BRIEF, "checkpoint.safetensors"),
    "unrolled_training": ("policy", ("policy=shipped", *BRIEF), "checkpoint.safetensors"),
}
SEARCHES = (*RUN, "schemes=[swarm,alternating,6dma,fpa]", "solver.iterations=600")
SOUNDED = (*RUN, "schemes=[fpa,6dma,6dma_known]", "sounding.poses=8", "radio.tx_power_dbm=60", "solver.iterations=30")
STOPPED_THIRD = {  # from release d73d851 on
    "searches": ("run", SEARCHES, "chunks/fpa/*.npz"),
    "sounded": ("run", SOUNDED, "chunks/6dma_known/*.npz"),
}
MODELS = {  # finished runs, whose designs must keep their rates
    "downlink": ("link=both", "receiver=lp_mmse", "pilots.count=2", "clusters.rule=pilot", "power.control=true"),
    "field": ("channel.fading=rician", "array.polarization=45", "robust.walk_m=1"),
    "panels": ("array.region=shared", "array.per_ap.AP2.columns=1", "array.per_ap.AP2.pattern=tr38901"),
}
HARDWARE = ("receiver=serial", "receiver.order=[AP2,AP1]", "pilots.count=2", "power.control=true")
HARDWARE += ("array.pattern=tr38901", "array.position_step_mm=1", "radio.tx_power_dbm=60", "seed=5")


def settings(command, *overrides):
    from hydra import compose, initialize_config_dir
    from omegaconf import OmegaConf

    from torch6dma.experiment.cli import CONF
    from torch6dma.files import flatten

    with initialize_config_dir(str(CONF), version_base="1.3"):
        return flatten(OmegaConf.to_container(compose(command, list(overrides))))


def overrides():
    """Return each command's settings and, for each choice in a group, that group's settings."""
    from hydra import initialize_config_dir
    from hydra.core.global_hydra import GlobalHydra

    from torch6dma.experiment.cli import CONF

    found = {}
    for command, groups in COMMANDS.items():
        found[command] = settings(command)
        for group in groups:
            with initialize_config_dir(str(CONF), version_base="1.3"):
                choices = GlobalHydra.instance().config_loader().get_group_options(group)
            for choice in choices:
                chosen = settings(command, f"{group}={choice}")
                found[f"{command} {group}={choice}"] = {k: v for k, v in chosen.items() if k.startswith(f"{group}.")}
    return found


def draws():
    from torch6dma import Ring, etoile
    from torch6dma.channel import Fading, Stream

    found = {}
    for name, scenario in (("uniform", Ring("uniform", 2, 3, 2)), ("dense", Ring("dense", 2, 3, 2))):
        csi = scenario.csi([0, 7], seed=11, dtype=torch.float64)
        found.update({f"{name}_directions": csi.directions, f"{name}_power": csi.power})
    found["perturbed"] = csi.perturbed(0.1, 3).directions
    found["etoile_power"] = etoile().csi([1]).power.sum(-1)
    for stream in list(Stream)[:9]:
        fading = Fading.of(csi.drops, 2**40 + 11, stream, 4, start=3, paired=stream == Stream.TRAINING)
        found[f"fading_{stream.name}"] = fading.draw(torch.arange(3).expand(2, -1))
    return {name: value.numpy() for name, value in found.items()}


def optimizer_problem(kind):
    """Return parameters, an optimizer, and a function that takes a step."""
    from torch6dma import optim

    x = torch.tensor([0.5, -0.2, 0.9], dtype=torch.float64, requires_grad=True)
    z = torch.tensor([1 + 2j], dtype=torch.complex128, requires_grad=True)
    groups = [{"params": [x], "bounds": (torch.full((3,), -1.0), 1.0)}, {"params": [z]}]
    optimizer = getattr(optim, kind)(groups, lr=0.2, adaptive=True)

    def closure():
        loss = (x - 2).square().sum() + z.abs().square().sum()
        if kind == "ConstrainedCSSCA":
            return loss, x.sum()[None] - 1
        optimizer.zero_grad()
        loss.backward()
        return loss

    return (x, z), optimizer, lambda: optimizer.step(closure)


def encode(value):
    """Describe nested tensors, tuples and dictionaries in JSON, so that reading them needs no pickle."""
    if isinstance(value, torch.Tensor):
        real = torch.view_as_real(value) if value.is_complex() else value
        return {"tensor": real.tolist(), "dtype": str(real.dtype)[6:], "complex": value.is_complex()}
    if isinstance(value, dict):
        return {"dict": [[key, encode(item)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [*map(encode, value)]}
    return [*map(encode, value)] if isinstance(value, list) else value


def decode(value):
    if not isinstance(value, dict):
        return [*map(decode, value)] if isinstance(value, list) else value
    if "tensor" in value:
        real = torch.tensor(value["tensor"], dtype=getattr(torch, value["dtype"]))
        return torch.view_as_complex(real) if value["complex"] else real
    return {k: decode(v) for k, v in value["dict"]} if "dict" in value else tuple(map(decode, value["tuple"]))


def optimizer_states():
    found = {}
    for kind in ("CSSCA", "ConstrainedCSSCA"):
        params, optimizer, step = optimizer_problem(kind)
        for _ in range(3):
            step()
        found[kind] = {"state": encode(optimizer.state_dict()), "params": encode(params)}
        for _ in range(3):
            step()
        found[kind]["three_steps_later"] = encode(params)
    return found


def command(name, arguments, folder, until=None, keep=()):
    """Run a command, or kill it once a file appears. Then delete all but the files that match ``keep``."""
    child = subprocess.Popen([sys.executable, f"train/{name}.py", *arguments, f"hydra.run.dir={folder}"])
    while until and not any(folder.glob(until)):
        assert child.poll() is None
        time.sleep(0.001)
    if until:
        child.kill()
    assert child.wait() == (-9 if until else 0)
    kept = {path for pattern in keep for path in folder.glob(pattern)}
    for path in sorted(folder.rglob("*"), reverse=True):
        if path.is_file() and path not in kept:
            path.unlink()
        elif path.is_dir() and not any(path.iterdir()):
            path.rmdir()


def attenuators():
    """Return a channel with a variable of its own, whose designs have format 2."""
    from torch6dma import Channel, Variable

    class Attenuators(Channel):
        def variables(self, csi, panel):
            return {"gain": Variable(csi.power.new_full((*csi.power.shape[:2], panel.antennas), 0.5), 0.0, 1.0)}

        def response(self, csi, design, panel):
            return super().response(csi, design, panel) * design.extra["gain"][:, :, None, :, None]

    return Attenuators()


def own_variables_and_testbed(folder):
    """Store a design with an extra variable and a testbed's file, and return their rates."""
    from torch6dma import Panel, Radio, Ring, Sounding, System, evaluate, load_testbed, optimize

    csi, system = Ring("uniform", 2, 3).csi(2), System(channel=attenuators())
    design = optimize(csi, system, "paper")
    design.save(folder / "extra.npz")
    truth, sounding = Ring("dense", 2, 2, 2).csi(1, Radio(60)), Sounding(8, 4)
    plan = sounding.plan(Panel(), 2, 0)
    np.savez_compressed(
        folder / "testbed.npz",
        format=1,
        channels=sounding.simulate(truth, System().channels(truth), plan, 0)[0].numpy(),
        positions_wavelengths=plan.positions.numpy(),
        orientations_rad=plan.orientations.numpy(),
        noise=0.1,
        carrier_ghz=20.0,
    )
    measured = load_testbed(folder / "testbed.npz")
    return {"extra": evaluate(csi, design, system).rates, "testbed": evaluate(measured).rates}


def own_kinds():
    """Return the arguments of `maximize` for a problem with a user's kind, and with a subclass of one of ours."""
    from torch6dma.problems import Ports, Precoder, VariableKind

    class Shares(VariableKind):
        limits = "an attribute of the user's"

        def draw(self, random):
            return random.uniform(3)

        def project(self, x):
            counts = torch.arange(1, 4, device=x.device)
            levels = (x.sort(descending=True).values.cumsum(-1) - 1) / counts
            return (x - levels.amax(-1, keepdim=True)).clamp_min(0)

    class PerAntenna(Precoder):
        def __init__(self):
            super().__init__(2, 1, 2.0)
            self.channel = self.noise = "an attribute of the user's"

        def project(self, x):
            return x / x.abs().clamp_min(1)

    def objective(x, data):
        shared = (x["p"] * data["gain"]).log1p().sum(1)
        beam = (x["w"][..., 0] * data["channel"]).sum(1).abs()
        return shared + beam + data["gain"].gather(1, x["port"])[:, 0]

    variables = {"p": Shares(), "w": PerAntenna(), "port": Ports(1, 3)}
    data = {"gain": [[4.0, 2.0, 0.5], [1.0, 8.0, 3.0]], "channel": [[1, 3j], [2 - 1j, 0.5]], "most": [0.5, -1.0]}
    return objective, variables, data


def own_problem(folder):
    """Store a solution whose second instance is not feasible, and return its numbers."""
    from torch6dma.problems import maximize

    best = maximize(*own_kinds(), constraints=lambda x, data: x["p"][:, :1] - data["most"][:, None])
    best.save(folder / "solution.npz")
    return {"solution_value": best.value, "solution_violation": best.violation, "solution_shares": best.x["p"]}


def main(folder):
    from torch6dma import Ring, System, evaluate, load_policy, optimize
    from torch6dma.policy import Architecture, Unrolled, save_policy
    from torch6dma.receivers import Serial
    from torch6dma.system import SavedDesign

    write(folder / "interface.json", interface(Path.cwd()))
    write(folder / "overrides.json", overrides())
    write(folder / "optimizers.json", optimizer_states())
    np.savez(folder / "draws.npz", **draws())
    for name, (script, arguments, until) in {**STOPPED, **STOPPED_LATER, **STOPPED_THIRD}.items():
        keep = ("settings.json", "config.yaml", "chunks/*/*.npz", "checkpoint.safetensors")
        command(script, arguments, folder / "stopped" / name, until, keep)
    finished = ("results.json", "designs/*.npz", "policy.safetensors")
    command("run", (*RUN, *HARDWARE, "solver.iterations=20"), folder / "hardware", keep=finished)
    command("policy", STOPPED["training"][1], folder / "policy", keep=finished)
    for name, model in MODELS.items():
        command("run", (*RUN, *model, "radio.tx_power_dbm=60", "solver.iterations=20"), folder / name, keep=finished)
    for name in ("default", "robust", "walking", "thorough"):  # how the stopped runs end
        command("run", STOPPED_LATER[name][1], folder / "finished" / name, keep=["results.json"])
    for name, (_, arguments, _) in STOPPED_THIRD.items():
        command("run", arguments, folder / "finished" / name, keep=["results.json"])

    csi, system = Ring("uniform", 2, 3).csi(2), System(receiver=Serial())
    pose = load_policy(folder / "policy/policy.safetensors").design(csi)
    design = optimize(csi, system, "paper")
    SavedDesign(design, ("AP1", "AP2"), ("UE1", "UE2", "UE3"), ("0", "1"), "serial").save(folder / "from_python.npz")
    expected = {"policy_orientations": pose.orientations, "from_python": evaluate(csi, design, system).rates}
    for kind in ("unrolled", "messages"):  # Format 2 of `Unrolled` did not mind the kind that it was given.
        torch.manual_seed(0)
        policy = Unrolled(Architecture(4, 1, 3, kind, 2))
        torch.nn.init.normal_(policy.plan[-1].weight)
        save_policy(folder / f"policy/unrolled_as_{kind}.safetensors", policy)
        expected[f"unrolled_as_{kind}"] = policy.design(csi).orientations
    expected |= own_variables_and_testbed(folder)
    expected |= own_problem(folder)
    write(folder / "expected.json", {name: value.tolist() for name, value in expected.items()})


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())

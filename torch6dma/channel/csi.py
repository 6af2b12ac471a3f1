"""Statistical channel state information: where paths arrive from, and how strong they are."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch6dma.errors import InputError, check_number, warn_all
from torch6dma.hardware.origin import HasOrigin, Source
from torch6dma.numerics.arrays import as_real, as_tensor, drop_rows, sent
from torch6dma.numerics.geometry import BORESIGHT, direction, mount_matrix, to_frame
from torch6dma.settings import assign

from .detail import Detail
from .fading import Stream, drop_generator
from .radio import Radio, check_peak
from .unit_checks import check_paths

T = TypeVar("T")
LENGTH_TOLERANCE = 0.01
FAINT_DB = -60  # with every path this far under the noise, the powers are probably gains


@dataclass(frozen=True)
class Overflow:
    """The weaker paths of links too long for the dense arrays, cut into bundles of equal length.

    Attributes:
        links: ``[links, 3]``, the drop (as an index into the batch), AP and user of each long link.
        owners: ``[bundles]``, the row of ``links`` that each bundle belongs to.
        directions: ``[bundles, paths, 3]``.
        power: ``[bundles, paths]``.
    """

    links: Tensor
    owners: Tensor
    directions: Tensor
    power: Tensor

    def take(self, rows: list[int]) -> "Overflow | None":
        """Return the links of these drops, numbered in that order."""
        place, link = (self.links[:, 0] == self.links.new_tensor(rows)[:, None]).nonzero(as_tuple=True)
        if not len(link):
            return None
        counts = torch.bincount(self.owners, minlength=len(self.links))
        owners = torch.repeat_interleave(counts[link])
        within = torch.arange(len(owners), device=link.device) - (counts[link].cumsum(0) - counts[link])[owners]
        bundles = self.owners.argsort(stable=True)[(counts.cumsum(0) - counts)[link][owners] + within]
        links = torch.cat([place[:, None], self.links[link, 1:]], 1)
        return Overflow(links, owners, self.directions[bundles], self.power[bundles])


@dataclass(frozen=True)
class StatisticalCSI(HasOrigin):
    """A batch of drops, from tensors or NumPy arrays. Their values are checked here, once.

    ``csi[0]``, ``csi[2:5]`` and ``csi[[0, 3]]`` are batches too.

    Attributes:
        directions: ``[drops, APs, users, paths, 3]``, unit vectors towards the source in each AP's mount frame (Qᵀρ).
        power: ``[drops, APs, users, paths]``, mean path power over noise, linear. An absent path has 0.
        drops: ``[drops]``, each drop's number in its scenario. With the seed it fixes the drop's fading.
            By default they count from 0.
        overflow: Further paths of very long links.
        detail: Mounts, positions, phases and delays. Without it, mounts are taken to be level.
        origin: The labels, and the panels that the site gives its APs.

    Examples:
        >>> one_path = [[[90.0]]], [[[90.0]]], [[[-102.0]]]  # azimuth, zenith and gain, for one AP and one user
        >>> torch6dma.StatisticalCSI.from_angles(*one_path, boresight_azimuth_deg=90).power
        tensor([[[[10.]]]])
    """

    directions: Tensor
    power: Tensor
    drops: Tensor = None  # type: ignore[assignment]
    overflow: Overflow | None = None
    detail: Detail | None = field(default_factory=lambda: None, kw_only=True, compare=False, repr=False)
    origin: Source | None = field(default_factory=lambda: None, kw_only=True, compare=False, repr=False)
    if TYPE_CHECKING:
        survey: "Survey | None" = field(init=False)

    def __post_init__(self) -> None:
        power = as_real("power", self.power)
        directions = as_real("directions", self.directions).to(power)
        shape = power.shape
        drops = torch.arange(len(power) if shape else 0) if self.drops is None else as_tensor("drops", self.drops)
        if len(shape) != 4 or directions.shape != (*shape, 3) or drops.shape != shape[:1] or 0 in shape[1:]:
            raise InputError(
                f"directions {list(directions.shape)}, power {list(shape)} and drops {list(drops.shape)} "
                "do not fit together. Expected [D, M, K, L, 3], [D, M, K, L] and [D]."
            )
        if power.numel() and not power.is_meta:
            directions = _checked_values(directions, power, drops)
        origin = self.origin and self.origin.resized(*shape[:3])
        assign(
            self, directions=directions, power=power, drops=drops.long().to(power.device), origin=origin, survey=None
        )

    @classmethod
    def unchecked(
        cls,
        directions: Tensor,
        power: Tensor,
        drops: Tensor,
        overflow: Overflow | None = None,
        origin: Source | None = None,
        detail: Detail | None = None,
        survey: "Survey | None" = None,
    ) -> Self:
        """Wrap tensors that are known to be right, without reading them."""
        csi = object.__new__(cls)
        assign(csi, directions=directions, power=power, drops=drops, overflow=overflow)
        assign(csi, origin=origin, detail=detail, survey=survey)
        return csi

    @classmethod
    def from_angles(
        cls,
        azimuth_deg: ArrayLike,
        zenith_deg: ArrayLike,
        gain_db: ArrayLike,
        boresight_azimuth_deg: ArrayLike,
        downtilt_deg: ArrayLike = 0.0,
        *,
        radio: Radio | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> Self:
        """Build drops from the numbers of a path table.

        Args:
            azimuth_deg, zenith_deg: Arrival angles in the global frame, ``[drops, APs, users, paths]`` or one drop's
                ``[APs, users, paths]``. Azimuth runs anticlockwise from +x, and zenith from +z.
            gain_db: Path gains between isotropic antennas, of the same shape. NaN or −inf marks an absent path.
            boresight_azimuth_deg, downtilt_deg: The mounts: one number, or one for each AP.
            radio: The link budget; the paper's by default.
        """
        given = {"azimuth_deg": azimuth_deg, "zenith_deg": zenith_deg, "gain_db": gain_db}
        azimuth, zenith, gain = (as_real(name, values).double() for name, values in given.items())
        if not azimuth.shape == zenith.shape == gain.shape or gain.ndim not in (3, 4):
            shapes = ", ".join(str(list(values.shape)) for values in (azimuth, zenith, gain))
            raise InputError(f"Angles and gains have shapes {shapes}, expected [D, M, K, L] or [M, K, L] for all.")
        present = gain > -torch.inf
        warn_all(check_paths(*(values[present].detach().cpu().numpy() for values in (azimuth, zenith, gain))))
        mount = []
        for name, values in (("boresight_azimuth_deg", boresight_azimuth_deg), ("downtilt_deg", downtilt_deg)):
            angle = as_real(name, values).to(gain)
            if angle.shape not in ((), gain.shape[-3:-2]) or not angle.isfinite().all():
                raise InputError(f"{name} must be one finite number, or one for each of {gain.shape[-3]} APs.")
            mount.append(angle.deg2rad().expand(gain.shape[-3]))
        level = torch.where(present, gain + (radio or Radio()).budget_db, -torch.inf)
        check_peak(level.max().item())
        arrivals = direction(*(torch.where(present, angle, 0).deg2rad() for angle in (azimuth, zenith)))
        shape = (-1, *gain.shape[-3:])
        directions = to_frame(arrivals, mount_matrix(*mount)).reshape(*shape, 3)
        detail = Detail(mount_matrix(*mount).expand(len(directions), -1, -1, -1), radio=radio or Radio())
        return cls(directions.to(dtype), (10 ** (level.reshape(shape) / 10)).to(dtype), detail=detail)

    @property
    def known(self) -> Detail:
        """``detail``, or level mounts and nothing else."""
        if self.detail is None:
            return Detail(torch.eye(3, device=self.power.device).double().expand(*self.power.shape[:2], 3, 3))
        for values in vars(self.detail).values():
            if isinstance(values, Tensor) and values.shape[:2] != self.power.shape[:2]:
                raise InputError("The CSI's detail is for other drops or APs. Pick drops as in csi[:2].")
        return self.detail

    @property
    def slots(self) -> Tensor | None:
        """If drops have their own users, the index of the label in each place, ``[drops, users]``, or −1 for none."""
        slots = self.origin and self.origin.slots
        return self.drops.new_tensor(slots) if slots else None

    @property
    def present(self) -> Tensor:
        """Which places hold a user, ``[drops, users]``. The others pad small drops, and have rate 0."""
        return (
            torch.ones_like(self.power[:, 0, :, 0], dtype=torch.bool) if (slots := self.slots) is None else slots >= 0
        )

    @property
    def link_gains(self) -> Tensor:
        """Each link's summed path power, ``[drops, APs, users]``."""
        gains = self.power.detach().sum(-1)
        if (extra := self.overflow) is None:
            return gains
        return gains.index_put(tuple(extra.links[extra.owners].unbind(-1)), extra.power.sum(-1), accumulate=True)

    def remembering(self) -> Self:
        """Return a copy on which `once` computes each thing once. Its tensors must then stay as they are."""
        return self.unchecked(**vars(self), origin=self.origin, detail=self.detail, survey=Survey(self, {}))

    def once(self, owner: object, name: str, make: "Callable[[StatisticalCSI], T]") -> T:
        """Return ``make(csi)``. A solver or an evaluation computes it once, for the drops as they were surveyed."""
        return self.remembered(owner, (type(owner).__qualname__, name), make)

    def remembered(self, owner: object, key: Hashable, make: "Callable[[StatisticalCSI], T]") -> T:
        """`once` for the package's own values. Their keys are text, which no key of `once` equals."""
        if self.survey is None:
            return make(self)
        if key not in (found := self.survey.found) or found[key][0] is not owner:
            found[key] = owner, make(self.survey.csi)
        return found[key][1]

    def __len__(self) -> int:
        return len(self.drops)

    def __getitem__(self, rows: Any) -> Self:
        """Return the drops that a number, a slice or a list picks."""
        picked = drop_rows(rows, len(self))
        whole = isinstance(rows, slice) and rows.step in (None, 1)  # A slice copies nothing.
        index = rows if whole else sent(picked, self.drops)
        extra = self.overflow and self.overflow.take(picked)
        origin = self.origin and self.origin.take(picked)
        detail = self.detail and self.detail.map(lambda values: values[index])
        return self.unchecked(self.directions[index], self.power[index], self.drops[index], extra, origin, detail)

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> Self:
        """Move to a device, or to a real dtype: float32 gives complex64 channels, float64 complex128."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        dtype = dtype and dtype.to_real()
        if dtype not in (None, torch.float32, torch.float64):
            raise InputError(f"dtype is {dtype}, expected torch.float32 or torch.float64.")
        extra = self.overflow
        if extra is not None:
            indices = extra.links.to(device), extra.owners.to(device)
            extra = Overflow(*indices, extra.directions.to(device, dtype), extra.power.to(device, dtype))
        arrays = self.directions.to(device, dtype), self.power.to(device, dtype), self.drops.to(device)
        return self.unchecked(*arrays, extra, self.origin, self.detail and self.detail.map(lambda x: x.to(device)))

    def perturbed(self, std: float, seed: int = 0) -> Self:
        """Return a copy whose arrival directions are off by Gaussian errors of ``std`` radians on both axes.

        A line of sight stays one, although it then misses its user.
        """
        std = check_number("The angle error", std, 0)
        directions = self.directions.clone()
        extra = self.overflow and replace(self.overflow, directions=self.overflow.directions.clone())
        for row, drop in enumerate(self.drops.tolist()):
            generator = drop_generator(seed, drop, Stream.ANGLE_ERROR)
            directions[row] = _tilted(directions[row], std, generator)
            if extra:
                mine = extra.links[extra.owners, 0] == row
                extra.directions[mine] = _tilted(extra.directions[mine], std, generator)
        origin = self.origin and replace(self.origin, settings={})  # No scenario gives these drops.
        detail = self.detail and replace(self.detail, sight=self.known.points_at_user(self.directions, self.power))
        return self.unchecked(directions, self.power, self.drops, extra, origin, detail)


class Survey(NamedTuple):
    """Drops before any user has moved, and what has been computed from them."""

    csi: StatisticalCSI
    found: dict[Hashable, tuple[object, Any]]


def _checked_values(directions: Tensor, power: Tensor, drops: Tensor) -> Tensor:
    """Return the directions, with those of absent paths made harmless."""
    if drops.is_floating_point() or drops.is_complex() or drops.min() < 0 or drops.max() > 2**31 - 1:
        raise InputError("drops must hold each drop's number, a whole number from 0.")
    lowest, highest = (value.item() for value in power.detach().aminmax())
    if lowest < 0 and highest < torch.inf:
        raise InputError(
            f"power goes down to {lowest:g}, which looks like dB. Pass linear power over noise, or give gains in dB "
            "to StatisticalCSI.from_angles."
        )
    if not highest < torch.inf:
        raise InputError("power holds NaN or infinity. An absent path has power 0, as in np.nan_to_num(power).")
    if 0 < highest < 10 ** (FAINT_DB / 10):
        warnings.warn(
            f"The strongest power is {highest:.1e}, which looks like a path gain. Multiply gains by transmit power "
            "over noise, or use StatisticalCSI.from_angles.",
            stacklevel=4,
        )
    length = directions.detach().norm(dim=-1)
    unit = (length - 1).abs() <= LENGTH_TOLERANCE
    if unit.all():
        return directions
    if wrong := (~unit & (power > 0)).nonzero()[:1].tolist():
        index = wrong[0]
        raise InputError(
            f"directions{index} has length {length[tuple(index)]:g}, expected a unit vector. Divide each by its length."
        )
    return torch.where(unit[..., None], directions, directions.new_tensor(BORESIGHT))


def _tilted(directions: Tensor, std: float, generator: np.random.Generator) -> Tensor:
    return tilted(directions, std * torch.from_numpy(generator.standard_normal(directions.shape)).to(directions))


def tilted(directions: Tensor, noise: Tensor) -> Tensor:
    """Turn unit vectors by the part of ``noise`` that lies across them, in radians."""
    tangent = noise - (noise * directions).sum(-1, keepdim=True) * directions
    angle = tangent.norm(dim=-1, keepdim=True)
    return directions * angle.cos() + tangent * torch.sinc(angle / torch.pi)

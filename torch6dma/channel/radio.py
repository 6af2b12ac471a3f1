"""The link budget."""

from dataclasses import dataclass

from torch6dma.errors import InputError, check_number, warn_all
from torch6dma.settings import Settings, setting

DOWNLINK = "link=downlink or link=both"
SPEED_OF_LIGHT = 299_792_458.0
LIKE_MHZ = 400  # A carrier of more GHz than this was probably meant in MHz.
MAX_SNR_DB = 110  # beyond it, complex64 rounding of the channel shows in the rates


@dataclass(frozen=True)
class Radio(Settings):
    """Transmit power, noise power and carrier. Rates depend on the two powers only through their difference."""

    section = "radio"
    tx_power_dbm: float = setting(42.0, "Each user's full transmit power")
    noise_dbm: float = setting(-70.0, "Noise power at each antenna")
    carrier_ghz: float = setting(20.0, "Sets the modelled path loss, and the millimetres of a wavelength", 0.01, 10_000)
    bandwidth_mhz: float = setting(
        100.0, "The band that the subcarriers fill; it does not set the noise", 0, 1e5, needs="channel.fading=traced"
    )
    subcarriers: int = setting(48, "Equal parts of it, each at its centre", 1, 4096, needs="channel.fading=traced")
    ap_power_dbm: float = setting(42.0, "The limit of each AP's mean transmit power", needs=DOWNLINK)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("radio.tx_power_dbm minus radio.noise_dbm", self.budget_db, 0, 200)
        check_number("radio.ap_power_dbm minus radio.tx_power_dbm", self.ap_power_dbm - self.tx_power_dbm, -250, 250)
        if self.carrier_ghz > LIKE_MHZ:
            given = f"radio.carrier_ghz is {self.carrier_ghz:g}, which is {self.carrier_ghz / 1000:g} THz"
            warn_all([f"{given}. For {self.carrier_ghz:g} MHz, write {self.carrier_ghz / 1000:g}."])

    @property
    def budget_db(self) -> float:
        """Transmit power over noise."""
        return self.tx_power_dbm - self.noise_dbm

    @property
    def frequencies_hz(self) -> list[float]:
        shares = ((index + 0.5) / self.subcarriers - 0.5 for index in range(self.subcarriers))
        return [1e9 * self.carrier_ghz + 1e6 * self.bandwidth_mhz * share for share in shares]

    @property
    def wavelength_mm(self) -> float:
        return SPEED_OF_LIGHT / self.carrier_ghz / 1e6


def check_peak(peak_db: float) -> None:
    if peak_db > MAX_SNR_DB:
        raise InputError(
            f"The strongest path arrives {peak_db:.0f} dB above the noise, and rates are reliable up to {MAX_SNR_DB}. "
            "Check the path gains, radio.tx_power_dbm and radio.noise_dbm."
        )

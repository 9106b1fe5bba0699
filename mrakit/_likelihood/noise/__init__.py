"""The kinds of noise, by the name that ``noise_model`` has for each."""

from typing import Any

from mrakit._likelihood.noise.base import Noise
from mrakit._likelihood.noise.colored import Colored
from mrakit._likelihood.noise.per_row import PerRow
from mrakit._likelihood.noise.poisson import Poisson
from mrakit._likelihood.noise.profile import Profile
from mrakit._likelihood.noise.spikes import Spikes

#: "white" needs no part.
NOISES: dict[str, Any] = {
    "per_row": PerRow,
    "colored": Colored,
    "profile": Profile,
    "poisson": Poisson,
    "spikes": Spikes,
}
#: The public attributes that they fill. Each is None in a fit without its noise.
ATTRIBUTES = tuple(name for each in NOISES.values() for name in each.attributes)

__all__ = ["ATTRIBUTES", "NOISES", "Noise"]

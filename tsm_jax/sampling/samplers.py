"""The samplers by name. Saved posteriors record these names, so they can never change."""

from tsm_jax.sampling.chees import Chees
from tsm_jax.sampling.gibbs import Gibbs
from tsm_jax.sampling.sampler import Sampler
from tsm_jax.sampling.smc import SequentialMonteCarlo
from tsm_jax.sampling.surrogate import Surrogate
from tsm_jax.sampling.transitions import Metropolis, Nuts

SAMPLERS: dict[str, Sampler] = {
    "nuts": Nuts(),
    "metropolis": Metropolis(),
    "smc": SequentialMonteCarlo(),
    "gibbs": Gibbs(),
    "surrogate": Surrogate(),
    "chees": Chees(),
}

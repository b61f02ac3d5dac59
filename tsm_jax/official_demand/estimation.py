"""Regress the latent demand factor on measures, then estimate again with demand observed."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from tsm_jax.errors import EstimationWarning, InputError, require_count
from tsm_jax.inference.bands import over_equilibria
from tsm_jax.models.habitat.model import Habitat
from tsm_jax.models.habitat.multifactor.model import MultifactorHabitat
from tsm_jax.official_demand.measures import checked_table, complete_rows
from tsm_jax.official_demand.observed import demand_series, place_of_demand
from tsm_jax.official_demand.regression import draw_coefficients, in_common_scale
from tsm_jax.official_demand.result import OfficialDemand
from tsm_jax.runtime.devices import on_device
from tsm_jax.runtime.execution import as_a_step
from tsm_jax.sampling.request import checked_key
from tsm_jax.sampling.result import Posterior
from tsm_jax.sampling.sample import sample

_MOST_DRAWS = 1000  # At most this many posterior draws are used, evenly spaced.
_MOST_LAGS = 120
_PERSISTENT = 0.5
_WORSE_FIT = 1.5
_LOOSE_SCALE = 3.0


def explain_demand(
    posterior: Posterior,
    measures: pd.DataFrame,
    *,
    key: PRNGKeyArray,
    reestimate: bool = True,
    lags: int | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> OfficialDemand:
    """Return the habitat model's demand factor explained by observed measures of demand.

    The result gives each measure's effect on yields, as in section VI.B of Kaminska and Zinna
    (2014). For each of up to 1,000 posterior draws, a path of the demand factor ``β`` is drawn from
    the yields, and then ``γ`` in the regression ``β_t = γ₀ + γ'D_t + ε_t`` (equation 14), where
    ``D`` holds the measures. Only dates that have every measure are used. The regression does not
    show that the measures caused the moves in yields.

    Args:
        posterior: A posterior of ``Habitat``, or of a ``MultifactorHabitat`` with one latent demand
            factor, from ``sample``.
        measures: A table with dates on its index and one column for each measure, in any units, as
            ``read_series`` gives. It must have the frequency of the yields.
        key: A random key, such as ``jax.random.key(0)``.
        reestimate: Whether to set ``β`` to its fitted value (equation 15) and sample the model
            again, as the paper does. That step uses NUTS, under the same priors.
        lags: The number of Newey-West lags in the covariance of ``γ``. By default the residuals are
            taken to be independent, as in the paper, which on real data makes the bands too narrow.
        device: ``"cpu"`` or ``"gpu"``. The default is the CPU, which is quicker at this.
        progress: Whether to show a progress bar on stderr. By default it shows on a terminal.

    Warns:
        EstimationWarning: For each message in the result's ``warnings``.

    Examples:
        The chains here are short, to be quick. Use the defaults of ``sample`` for figures that you
        report.

        ```python
        import jax
        import numpy as np
        import pandas as pd
        import tsm_jax as tsm

        model = tsm.Habitat.paper()
        fit = tsm.fit(model, model.simulate(jax.random.key(0), 143))
        posterior = tsm.sample(fit, sampler="metropolis", chains=2, draws=100)
        measures = pd.DataFrame({"share": np.linspace(0.1, 0.3, 143)}, fit.data.dates)
        demand = tsm.explain_demand(
            posterior, measures, key=jax.random.key(1), reestimate=False, lags=12
        )
        print(demand.scenario({"share": 0.05}, [5, 10]))
        ```
    """
    with on_device(device):
        result = Explanation.of(posterior, measures, key, reestimate, lags).run(progress)
    for message in result.warnings:
        warnings.warn(message, EstimationWarning, stacklevel=2)
    return result


@dataclasses.dataclass(frozen=True)
class Explanation:
    """A checked request. ``rows`` holds the measures at the dates that the regression uses."""

    posterior: Posterior
    measures: pd.DataFrame
    rows: pd.DataFrame
    key: PRNGKeyArray
    reestimate: bool
    lags: int | None

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        measures: Any,
        key: PRNGKeyArray,
        reestimate: bool,
        lags: int | None,
    ) -> "Explanation":
        model = posterior.fit.model if isinstance(posterior, Posterior) else None
        if not isinstance(model, Habitat | MultifactorHabitat):
            raise InputError(
                "Official demand needs a posterior of the habitat model, or of the multifactor "
                "one, from `sample`."
            )
        if (latent := model.options.get("demand_factors", 1)) != 1:
            raise InputError(
                f"Official demand explains one latent demand factor, and this model has {latent}. "
                "To give each measure a factor of its own, fit the model with demand_series."
            )
        if lags is not None:
            require_count("lags", lags, 0, _MOST_LAGS)
        data = posterior.fit.data
        table = checked_table(measures, data.frequency, "measures")
        rows = complete_rows(table, data.dates, "measures")
        span = pd.period_range(rows.index[0], rows.index[-1])
        if reestimate and len(gaps := span[~span.isin(rows.index)]):
            raise InputError(
                f"A measure is missing at {gaps[0]}, and observed demand can have no gaps. Fill "
                "it, or keep demand latent (reestimate=False, or --latent)."
            )
        return cls(posterior, table, rows, checked_key(key), reestimate, lags)

    def run(self, progress: bool | None) -> OfficialDemand:
        latent = self._regress()
        return self._observe(latent, progress) if self.reestimate else latent

    def _regress(self) -> OfficialDemand:
        """Draw ``γ`` after the chains have run, since it does not feed back (Appendix II)."""
        posterior, rows, dates = self.posterior, self.rows, self.posterior.fit.data.dates
        state_key, slope_key = jax.random.split(jax.random.fold_in(self.key, 0))
        equilibria, states = _solve_draws(posterior, state_key)
        states = states[:, dates.isin(rows.index)]
        random = np.random.default_rng(np.asarray(jax.random.key_data(slope_key)))
        factor = states[..., place_of_demand(equilibria)]
        drawn = draw_coefficients(factor, rows, self.lags, random)
        chains = posterior.settings.chains
        regression = pd.DataFrame(
            np.column_stack(drawn),
            pd.MultiIndex.from_product([range(chains), range(len(states) // chains)]),
            ["constant", *rows.columns, "residual_std"],
        )
        latent = pd.Series(factor.mean(0), rows.index)
        result = OfficialDemand(
            self.measures,
            False,
            (),
            posterior,
            regression,
            latent,
            self.lags,
            drawn.slopes,
            equilibria,
            states,
        )
        return dataclasses.replace(result, warnings=(*posterior.warnings, *self._cautions(result)))

    def _cautions(self, result: OfficialDemand) -> list[str]:
        messages, dates, factor = [], self.posterior.fit.data.dates, result.factor()
        if len(self.rows) < len(dates):
            short = self.measures.columns[self.measures.reindex(dates).isna().any()]
            messages.append(
                f"Only {len(self.rows)} of the {len(dates)} dates are used, from {result.dates[0]} "
                f"to {result.dates[-1]}, because of missing values in {', '.join(short)}."
            )
        persistence = (factor["latent"] - factor["fitted"]).autocorr()
        if self.lags is None and persistence > _PERSISTENT:
            messages.append(
                f"The regression's residuals have an autocorrelation of {persistence:.2f}, so its "
                "bands are too narrow. Set lags, for instance to a year's periods."
            )
        return messages

    def _observe(self, latent: OfficialDemand, progress: bool | None) -> OfficialDemand:
        first, dates = self.posterior, latent.dates
        data = first.fit.data.select(start=dates[0], end=dates[-1])
        data = data.with_series(data.series | {"demand": latent.factor()["fitted"].to_numpy()})
        middle: Any = first.fit.objective_function.to_model(first.spaced_estimates(2)[1])
        series = demand_series(place_of_demand(latent._equilibria), len(middle.state_mean))
        model = middle.observing(series)
        start = dataclasses.replace(first.fit, model=model, data=data, priors=first.priors)
        options: dict[str, Any] = {"chains": first.settings.chains}
        if first.settings.sampler == "nuts":
            options = first.settings._asdict()
        sample_key, state_key = jax.random.split(jax.random.fold_in(self.key, 1))
        with as_a_step():
            second = sample(start, key=sample_key, progress=progress, **options)
        equilibria, states = _solve_draws(second, state_key)
        loadings = latent._demand_loadings(data.maturities).mean(1)
        slopes = in_common_scale(latent._slopes, loadings)
        return dataclasses.replace(
            latent,
            observed=True,
            warnings=(*latent.warnings, *_observed_cautions(first, second, loadings)),
            _posterior=second,
            _slopes=slopes[np.arange(len(states)) * len(slopes) // len(states)],
            _equilibria=equilibria,
            _states=states,
        )


def _observed_cautions(first: Posterior, second: Posterior, loadings: np.ndarray) -> list[str]:
    messages = [f"With demand observed: {message}" for message in second.warnings]
    before, after = (each.mean.get("sigma_yield", 1) for each in (first, second))
    if after > _WORSE_FIT * before:
        messages.append(
            f"With demand observed, pricing errors rise from {1e4 * before:.1f} to "
            f"{1e4 * after:.1f} bp: the measures miss much of the demand factor. Compare the "
            "effects with demand latent."
        )
    lower, upper = np.quantile(abs(loadings), [0.05, 0.95])
    if upper > _LOOSE_SCALE * lower:
        messages.append(
            f"The latent factor's scale is uncertain by a factor of {upper / lower:.0f}, and "
            "observing it fixes that at the mean. Compare the effects with demand latent."
        )
    return messages


def _solve_draws(posterior: Posterior, key: PRNGKeyArray) -> tuple[Any, np.ndarray]:
    """Return the equilibrium and a path of the states at evenly spaced draws of each chain."""
    fit, (_, chains, draws, *_) = posterior.fit, posterior.settings
    estimates = posterior.spaced_estimates(chains * min(draws, _MOST_DRAWS // chains))
    return over_equilibria(
        lambda e, key: (e, e.draw_states(fit.data, key)),
        fit.objective_function,
        estimates,
        key,
    )

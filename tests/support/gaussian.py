"""A state-space system as one joint normal distribution, with no recursion."""

import numpy as np
from scipy import linalg, stats

import tsm_jax as tsm


def random_system(seed, states=2, series=3, correlated=False, scale=1.0):
    generator = np.random.default_rng(seed)
    transition = generator.normal(size=(states, states))
    shocks = states + 1
    return tsm.StateSpace(
        transition=0.9 * transition / np.abs(np.linalg.eigvals(transition)).max(),
        state_shocks=scale * generator.normal(size=(states, shocks)),
        design=generator.normal(size=(series, states)),
        state_intercept=scale * generator.normal(size=states),
        observation_intercept=scale * generator.normal(size=series),
        noise_std=scale * generator.uniform(0.2, 1, series),
        observation_shocks=scale * generator.normal(size=(series, shocks)) if correlated else None,
    )


def data_with_holes(seed, periods, series, scale=1.0):
    generator = np.random.default_rng(seed)
    data = 3 * scale * generator.normal(size=(periods, series))
    data[generator.random(data.shape) < 0.25] = np.nan
    data[[0, periods // 2]] = np.nan
    return data


class Joint:
    """States then observations, stacked over periods, as linear functions of all the shocks."""

    def __init__(self, system, periods):
        f, b, z = map(np.asarray, (system.transition, system.state_shocks, system.design))
        (n, k), m = b.shape, len(z)
        d = np.zeros((m, k)) if system.observation_shocks is None else system.observation_shocks
        mean = np.linalg.solve(np.eye(n) - f, system.state_intercept)
        sources = np.eye(n + periods * (k + m))
        state = np.linalg.cholesky(linalg.solve_discrete_lyapunov(f, b @ b.T)) @ sources[:n]
        states, observations = [], []
        for draws in sources[n:].reshape(periods, k + m, -1):
            state = f @ state + b @ draws[:k]
            states.append(state)
            observations.append(z @ state + d @ draws[:k] + np.diag(system.noise_std) @ draws[k:])
        self.x, self.y = np.vstack(states), np.vstack(observations)
        self.x_mean = np.tile(mean, periods)
        self.y_mean = np.tile(system.observation_intercept + z @ mean, periods)

    def log_likelihood(self, data):
        seen = ~np.isnan(data.ravel())
        covariance = self.y[seen] @ self.y[seen].T
        return stats.multivariate_normal(self.y_mean[seen], covariance).logpdf(data.ravel()[seen])

    def given(self, data, of="x"):
        loading, mean = (self.x, self.x_mean) if of == "x" else (self.y, self.y_mean)
        seen = ~np.isnan(data.ravel())
        y = self.y[seen]
        gain = np.linalg.solve(y @ y.T, y @ loading.T).T
        residual = loading - gain @ y
        return mean + gain @ (data.ravel() - self.y_mean)[seen], residual @ residual.T


def diagonal_blocks(matrix, size):
    return np.array([matrix[i : i + size, i : i + size] for i in range(0, len(matrix), size)])

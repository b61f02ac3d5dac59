"""The habitat model by numerical integration of its differential equations."""

import numpy as np
from scipy import integrate, optimize

import tsm_jax as tsm

# The best point that a NumPy prototype found on the TIPS sample.
FITTED = tsm.Habitat.paper().replace(
    kappa_r=0.310967,
    kappa_beta=0.644597,
    beta_bar=0.0261138,
    sigma_r=0.0203986,
    sigma_beta=0.0166472,
    rho=0.0132674,
    a_alpha=15.0008,
    sigma_yield=0.000701856,
)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(80)


def integrate_loadings(speed, covariance, years, max_step=np.inf):
    """``A``, ``∫ A`` and ``∫ A'ΣA`` at each maturity, for ``A' = e₁ − speed A``."""

    def rates(_, y):
        return [*(np.array([1, 0]) - speed @ y[:2]), *y[:2], y[:2] @ covariance @ y[:2]]

    options = {"dense_output": True, "rtol": 1e-13, "atol": 1e-15, "max_step": max_step}
    solution = integrate.solve_ivp(rates, (0, max(years)), np.zeros(5), "DOP853", **options)
    values = solution.sol(years).T
    return values[:, :2], values[:, 2:4], values[:, 4]


class Oracle:
    def __init__(self, model):
        self.p = p = {name: float(value) for name, value in model.params.items()}
        self.speeds = np.array([p["kappa_r"], p["kappa_beta"]])
        stds = np.array([p["sigma_r"], p["sigma_beta"]])
        self.covariance = np.outer(stds, stds) * np.array([[1, p["rho"]], [p["rho"], 1]])
        self.grid = (_NODES + 1) * p["max_maturity"] / 2
        self.weights = _WEIGHTS * p["max_maturity"] / 2
        decay = np.exp(-p["delta"] * self.grid)
        self.slope = p["a_alpha"] * decay
        self.theta = self.slope * self.grid
        if "a_theta" in p:
            self.theta = p["a_theta"] * (decay - np.exp(-p["delta_theta"] * self.grid))

    def integrals(self, risk, years):
        return integrate_loadings(np.diag(self.speeds) - risk, self.covariance, years)

    def implied(self, risk):
        exposure = self.integrals(risk, self.grid)[0]
        holdings = np.outer(self.theta, [0, 1]) - self.slope[:, None] * exposure
        return (self.weights * holdings.T) @ exposure @ self.covariance

    def raise_risk_aversion(self, shares):
        """The root followed through these shares of the model's risk aversion."""
        risk = np.zeros(4)
        for share in shares:
            root = optimize.root(
                lambda x, s=share: s * self.implied(x.reshape(2, 2)).ravel() - x, risk
            )
            assert np.abs(root.fun).max() < 1e-7
            risk = root.x
        return risk.reshape(2, 2)

    def loadings(self, risk, years):
        """The yields' intercepts and slopes."""
        exposure, integral, variance = self.integrals(risk, self.grid)
        weighted = self.covariance @ (self.weights * self.slope * exposure.T)
        level = self.speeds * [self.p["r_bar"], self.p["beta_bar"]] + weighted @ variance / 2
        drift = np.linalg.solve(np.eye(2) + weighted @ integral, level)
        years = np.asarray(years, float)
        exposure, integral, variance = self.integrals(risk, years)
        return (integral @ drift - variance / 2) / years, exposure / years[:, None]

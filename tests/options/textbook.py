"""Every estimator and covariance in plain NumPy, from the definitions in docs/methods.md."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

import gelkit as gk

GMM_STEPS = {"onestep": 1, "twostep": 2, "iterated": 60}
GAMMAS = {"el": -1, "hd": -0.5, "et": 0, "etel": 0}


def quadratic_spectral(x):
    z = 1.2 * np.pi * np.where(x == 0, 1, x)
    return np.where(x == 0, 1, 3 / z**2 * (np.sin(z) / z - np.cos(z)))


KERNELS = {
    "bartlett": lambda x: np.maximum(1 - x, 0),
    "parzen": lambda x: np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3),
    "quadratic-spectral": quadratic_spectral,
}
# Each kernel's order and constant (Andrews, 1991), and the growth of its pilot lags (Newey and West, 1994).
RATES = {"bartlett": (1, 1.1447, 2 / 9), "parzen": (2, 2.6614, 4 / 25), "quadratic-spectral": (2, 1.3221, 2 / 25)}
# Each smoothing kernel, with the integrals of itself and of its square.
SMOOTHERS = {
    "bartlett": (KERNELS["bartlett"], 1, 2 / 3),
    "parzen": (KERNELS["parzen"], 3 / 4, 151 / 280),
    "quadratic-spectral": (lambda x: special.j1(1.2 * np.pi * (x + 1e-13)) / (x + 1e-13), 2, 16 / 5),
}


def distances(rows):
    return np.abs(rows[:, None] - rows)


def slopes(function, theta):
    """By complex steps. The parameter is the last axis."""
    return np.stack([function(theta + 1e-30j * e).imag * 1e30 for e in np.eye(len(theta))], axis=-1)


def argmin(function, start):
    """Newton's method on central differences, with steps that are cut until the function falls."""
    x, steps = np.array(start, float), 1e-5 * np.eye(len(start))

    def gradient(x):
        return np.array([function(x + h) - function(x - h) for h in steps]) / 2e-5

    for _ in range(100):
        slope = gradient(x)
        values, vectors = np.linalg.eigh([(gradient(x + 10 * h) - slope) / 1e-4 for h in steps])
        step = -vectors @ (slope @ vectors / np.abs(values))
        step *= 0.1 / max(np.abs(step).max(), 0.1)
        while np.abs(step).max() > 1e-5 and not function(x + step) < function(x):
            step /= 2
        x = x + step
        if np.abs(step).max() < 1e-8:
            return x
    raise AssertionError("The reference did not converge.")


def autoregression(g):
    """A VAR(1) with no constant: its innovations, and the matrix that colours them again."""
    slope = np.linalg.lstsq(g[:-1], g[1:])[0]
    return g[1:] - g[:-1] @ slope, np.linalg.inv(np.eye(g.shape[1]) - slope)


def automatic_bandwidth(hac, g):
    order, constant, growth = RATES[hac.kernel]
    rows, g = len(g), g / np.sqrt((g**2).mean(0))
    g = autoregression(g)[0] if hac.prewhiten else g
    if hac.bandwidth == "newey-west":
        series = g.sum(1)
        lags = np.arange(1 + int((3 if hac.prewhiten else 4) * (rows / 100) ** growth))
        products = np.array([series[j:] @ series[: len(series) - j] * (2 if j else 1) for j in lags])
        return constant * (rows * (products @ lags**order / products.sum()) ** 2) ** (1 / (2 * order + 1))
    top = bottom = 0
    for series in g.T:
        rho, intercept = np.polyfit(series[:-1], series[1:], 1)
        variance = np.mean((series[1:] - intercept - rho * series[:-1]) ** 2)
        top += 4 * rho**2 * variance**2 / ((1 - rho) ** 6 * (1 + rho) ** 2 if order == 1 else (1 - rho) ** 8)
        bottom += variance**2 / (1 - rho) ** 4
    return constant * (len(g) * top / bottom) ** (1 / (2 * order + 1))


def bandwidth_of(hac, pilot):
    if hac.lags is not None:
        return hac.lags + 1
    return automatic_bandwidth(hac, pilot()) if isinstance(hac.bandwidth, str) else hac.bandwidth


def rho(gamma, v):
    """rho(v) - rho(0) of the Cressie-Read family, and its two derivatives."""
    if gamma == 0:
        return 1 - np.exp(v), -np.exp(v), -np.exp(v)
    if gamma == 1:
        return -v - v**2 / 2, -1 - v, -np.ones_like(v)
    base = np.maximum(1 + gamma * v, 1e-300)
    value = np.log(base) if gamma == -1 else (1 - base ** (1 + 1 / gamma)) / (1 + gamma)
    return value, -(base ** (1 / gamma)), -(base ** (1 / gamma - 1))


class Dual(NamedTuple):
    lam: np.ndarray
    total: float
    probabilities: np.ndarray


def dual(gamma, g):
    lam = np.zeros(g.shape[1])
    for _ in range(100):
        value, first, second = rho(gamma, g @ lam)
        step = np.linalg.solve(-(g.T * second) @ g, first @ g)
        if np.abs(g @ step).max() < 1e-11:
            return Dual(lam, value.sum(), first / first.sum())
        while gamma < 0 and (gamma * g @ (lam + step)).min() <= -1:
            step /= 2
        lam = lam + step
    raise AssertionError("Zero is outside the hull.")


def multiplier_statistic(gamma, g, tilted):
    """n lam' V lam, where V is the mean outer product, or A B^-1 A (Imbens, Spady and Johnson, 1998)."""
    lam, _, pi = dual(gamma, g)
    a, b = (g.T * pi) @ g, len(g) * (g.T * pi**2) @ g
    return len(g) * lam @ (a @ np.linalg.solve(b, a) if tilted else g.T @ g / len(g)) @ lam


class Found(NamedTuple):
    theta: np.ndarray
    criterion: float
    cov: np.ndarray
    weight: np.ndarray  # of the last GMM step, or else the inverse of Omega

    @property
    def se(self):
        return np.sqrt(np.diag(self.cov))


class Estimator:
    """A sample and the options of `fit`. Methods take `rows`, the positions of a subsample."""

    def __init__(self, sample, method, smooth=0, cov="robust", center=False, weight=None, fixed=None):
        self.sample, self.method, self.cov, self.center, self.first = sample, method, cov, center, weight
        self.all, self.fixed = np.arange(len(sample.z)), fixed or {}
        self.gamma = method.gamma if isinstance(method, gk.CressieRead) else GAMMAS.get(method, 1)
        self.is_gmm, self.bandwidth, self.smooth = method in GMM_STEPS, None, smooth
        self.is_quadratic = self.is_gmm or self.gamma == 1
        if smooth == "auto":
            self.smooth = max(0, int((automatic_bandwidth(gk.HAC(), self._pilot()) - 1) // 2))
        if isinstance(smooth, gk.Smooth):
            kernel, k1, k2 = SMOOTHERS[smooth.kernel]
            self.smoother = kernel(distances(self.all) / smooth.bandwidth) / (smooth.bandwidth * k1)
            self.span = smooth.bandwidth * k1**2 / k2
        else:
            self.span = 2 * self.smooth + 1
            self.smoother = (distances(self.all) <= self.smooth) / self.span
        self.links = self.span * np.eye(len(self.all))  # the weight of each pair of rows in the covariance
        if isinstance(cov, gk.HAC):
            self.bandwidth = bandwidth_of(cov, self._pilot)
            self.links = KERNELS[cov.kernel](distances(self.all) / self.bandwidth)
        elif isinstance(cov, gk.Cluster):
            self.links = 1.0 * (sample.clusters[:, None] == sample.clusters)

    def _pilot(self):
        method = "onestep" if self.method in ("onestep", "twostep") else "twostep"
        cov = gk.HAC(lags=0, prewhiten=True) if getattr(self.cov, "prewhiten", False) else "robust"
        pilot = Estimator(self.sample, method, cov=cov, center=self.center, weight=self.first, fixed=self.fixed)
        return self.sample.moments(pilot.fit().theta)

    def g(self, theta, rows):
        raw = self.sample.moments(theta)
        return raw[rows] if self.smooth == 0 else self.smoother[rows] @ raw

    def jacobian(self, theta, rows):
        return slopes(lambda t: self.g(t, rows).mean(0), theta)

    def long_run(self, g, rows):
        g = g - g.mean(0) if self.center else g
        if isinstance(self.cov, gk.HAC) and self.cov.prewhiten:
            innovations, colour = autoregression(g)
            g = np.vstack([0 * g[0], innovations @ colour])
        return g.T @ self.links[rows][:, rows] @ g / len(rows)

    def omega(self, theta, rows):
        if self.cov != "homoskedastic":
            return self.long_run(self.g(theta, rows), rows)
        u, z = self.sample.residual(theta)[rows], self.sample.z[rows]
        return (u.var() if self.center else u @ u / len(u)) * z.T @ z / len(u)

    def criterion(self, theta, rows, weight=None):
        """GMM's needs a weight."""
        g = self.g(theta, rows)
        if self.is_quadratic:
            weight = weight if self.is_gmm else np.linalg.inv(self.omega(theta, rows))
            return len(g) * g.mean(0) @ weight @ g.mean(0)
        found = dual(self.gamma, g)
        return 2 / self.span * (-np.log(len(g) * found.probabilities).sum() if self.method == "etel" else found.total)

    def lam(self, found, rows):
        g = self.g(found.theta, rows)
        return -self.span * found.weight @ g.mean(0) if self.is_quadratic else dual(self.gamma, g).lam

    def first_weight(self, rows):
        if self.first is not None:
            return self.first
        z = self.sample.z[rows]
        return np.linalg.inv(z.T @ z / len(z)) if self.sample.has_residual else np.eye(z.shape[1])

    def gmm_step(self, groups, weights, start):
        """Minimise the sum of the groups' criteria. A group is its rows, and its theta as a function of x."""
        roots = [np.linalg.cholesky(len(rows) * w) for (rows, _), w in zip(groups, weights, strict=True)]

        def errors(x):
            return np.hstack(
                [self.g(at(x), rows).mean(0) @ root for (rows, at), root in zip(groups, roots, strict=True)]
            )

        tight = {"xtol": 1e-14, "ftol": 1e-15, "gtol": 1e-14}
        return optimize.least_squares(errors, start, lambda x: slopes(errors, x), method="lm", **tight).x

    def solve(self, groups, x):
        """The unknowns, and each group's weight."""
        weights = [self.first_weight(rows) for rows, _ in groups]
        x = self.gmm_step(groups, weights, x)
        for _ in range(GMM_STEPS.get(self.method, 2) - 1):
            weights = [np.linalg.inv(self.omega(at(x), rows)) for rows, at in groups]
            x, previous = self.gmm_step(groups, weights, x), x
            if np.abs(x - previous).max() < 1e-11:
                break
        if not self.is_gmm:
            x = argmin(lambda x: sum(self.criterion(at(x), rows) for rows, at in groups), x)
            weights = [np.linalg.inv(self.omega(at(x), rows)) for rows, at in groups]
        return x, weights

    def covariance(self, groups, weights, x):
        bread = meat = 0
        for (rows, at), weight in zip(groups, weights, strict=True):
            slope, omega = self.jacobian(at(x), rows) @ slopes(at, x), self.omega(at(x), rows)
            scores = slope.T @ (weight if self.method == "onestep" else np.linalg.inv(omega))
            bread, meat = bread + len(rows) * scores @ slope, meat + len(rows) * scores @ omega @ scores.T
        return np.linalg.inv(bread) @ meat @ np.linalg.inv(bread)

    def fit(self, rows=None, fixed=None):
        rows, fixed, start = self.all if rows is None else rows, fixed or self.fixed, self.sample.start
        free = np.delete(np.eye(len(start)), list(fixed), axis=1)
        held = np.array([fixed.get(k, 0.0) for k in range(len(start))])
        groups = [(rows, lambda x: held + free @ x)]
        x, weights = self.solve(groups, start @ free)
        theta, cov = held + free @ x, free @ self.covariance(groups, weights, x) @ free.T
        return Found(theta, self.criterion(theta, rows, weights[0]), cov, weights[0])

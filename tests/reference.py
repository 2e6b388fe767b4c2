"""Slow, plain NumPy and SciPy versions of the estimators, which share no code with the package."""

import numpy as np
from scipy import optimize

RHO = {
    "el": (lambda v: np.log(1 - v), lambda v: -1 / (1 - v), lambda v: -1 / (1 - v) ** 2),
    "et": (lambda v: 1 - np.exp(v), lambda v: -np.exp(v), lambda v: -np.exp(v)),
    "cue": (lambda v: -v - v**2 / 2, lambda v: -1 - v, lambda v: -np.ones_like(v)),
}


def smoothed(g, half_width):
    rows = np.arange(len(g))
    return (np.abs(rows[:, None] - rows) <= half_width) @ g / (2 * half_width + 1)


def jacobian(function, theta):
    """By complex steps, which are exact to rounding."""
    return np.stack([function(theta + 1e-30j * e).imag * 1e30 for e in np.eye(len(theta))], axis=-1)


def bartlett(g, bandwidth):
    rows = np.arange(len(g))
    return g.T @ np.maximum(1 - np.abs(rows[:, None] - rows) / bandwidth, 0) @ g / len(g)


def minimum(function, start):
    """Nelder-Mead, so that no derivative is shared either."""
    for _ in range(2):
        options = {"xatol": 1e-9, "fatol": 1e-13, "maxfev": 20_000, "maxiter": 20_000}
        start = optimize.minimize(function, start, method="Nelder-Mead", options=options).x
    return start


def multiplier(g, method):
    value, first, second = RHO[method]
    lam = np.zeros(g.shape[1])
    for _ in range(50):
        v = g @ lam
        step = np.linalg.solve(-(g.T * second(v)) @ g, first(v) @ g)
        while method == "el" and (g @ (lam + step)).max() >= 1:
            step /= 2
        lam = lam + step
        if np.abs(g @ step).max() < 1e-12:
            break
    return lam, value(g @ lam).sum()


def gmm_step(rows, weight, start):
    root = np.linalg.cholesky(weight).T

    def residual(theta):
        return root @ rows(theta).mean(0)

    theta = optimize.least_squares(
        residual, start, lambda t: jacobian(residual, t), xtol=1e-15, ftol=1e-15, gtol=1e-15
    ).x
    return theta, len(rows(theta)) * residual(theta) @ residual(theta)


def gmm(rows, start, steps=2, weight=None, omega=lambda g: g.T @ g / len(g)):
    weight = np.eye(rows(start).shape[1]) if weight is None else weight
    theta, criterion = gmm_step(rows, weight, start)
    for _ in range(steps - 1):
        weight = np.linalg.inv(omega(rows(theta)))
        theta, criterion = gmm_step(rows, weight, theta)
    return theta, criterion, weight


def gel(rows, start, method):
    theta = minimum(lambda t: multiplier(rows(t), method)[1], gmm(rows, start)[0])
    return theta, *multiplier(rows(theta), method)


def covariance(rows, theta, omega):
    slope = jacobian(lambda t: rows(t).mean(0), theta)
    return np.linalg.inv(slope.T @ np.linalg.solve(omega, slope)) / len(rows(theta))


def gel_statistics(moments, start, split, method, half_width):
    """The six statistics at one split, from their definitions."""
    span = 2 * half_width + 1

    def rows(theta, part=slice(None)):
        return smoothed(moments(theta), half_width)[part]

    full = gel(rows, start, method)[0]
    out = dict.fromkeys(["lr", "o", "o_gel", "lm_o", "lm_o plain"], 0.0)
    thetas, cov = [], 0
    for part in slice(split), slice(split, None):
        theta, lam, value = gel(lambda t, part=part: rows(t, part), full, method)
        g = rows(theta, part)
        n, mean = len(g), g.mean(0)
        omega = span * g.T @ g / n
        pi = RHO[method][1](g @ lam) / RHO[method][1](g @ lam).sum()
        a, b = (g.T * pi) @ g, n * (g.T * pi**2) @ g
        thetas.append(theta)
        cov = cov + covariance(lambda t, part=part: rows(t, part), theta, omega)
        out["lr"] += 2 / span * (multiplier(rows(full, part), method)[1] - value)
        out["o"] += n * mean @ np.linalg.solve(omega, mean)
        out["o_gel"] += 2 / span * value
        out["lm_o"] += n / span**2 * lam @ (omega if method == "cue" else span * a @ np.linalg.solve(b, a)) @ lam
        out["lm_o plain"] += n / span**2 * lam @ omega @ lam
    out["wald"] = (thetas[0] - thetas[1]) @ np.linalg.solve(cov, thetas[0] - thetas[1])
    g = rows(full)
    total, share = len(g), split / len(g)
    omega = span * g.T @ g / total
    score = jacobian(lambda t: rows(t).mean(0), full).T @ np.linalg.solve(omega, g[:split].sum(0))
    out["lm"] = score @ covariance(rows, full, omega) @ score / (share * (1 - share))
    return out

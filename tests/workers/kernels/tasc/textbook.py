"""The dense Kalman filter, RTS smoother and M-step, written for clarity and nothing else."""

import numpy as np
from scipy.stats import multivariate_normal

from workers.kernels.tasc.model import Model


def random_model(rng, units, dimension, full_r=False):
    def covariance(size):
        root = rng.normal(size=(size, size))
        return root @ root.T / size + 0.1 * np.eye(size)

    A = rng.normal(size=(dimension, dimension))
    A *= rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    c, m0 = rng.normal(size=(2, dimension))
    R = covariance(units) if full_r else rng.uniform(0.1, 2, units)
    H = rng.normal(size=(units, dimension))
    return Model(A, c, covariance(dimension), m0, covariance(dimension), H, R)


def dense(R):
    return np.diag(R) if R.ndim == 1 else R


def smooth(model, panel):
    """Means and covariances from x[0] on, the smoother's gains, and the log-likelihood."""
    A, c, Q, m0, P0, H, R = model
    means, covariances, likelihood = [m0], [P0], 0.0
    for y in panel.T:
        m, P = A @ means[-1] + c, A @ covariances[-1] @ A.T + Q
        seen = np.isfinite(y)
        if seen.any():
            S = H[seen] @ P @ H[seen].T + dense(R)[np.ix_(seen, seen)]
            K = P @ H[seen].T @ np.linalg.inv(S)
            likelihood += multivariate_normal.logpdf(y[seen], H[seen] @ m, S)
            m, P = m + K @ (y[seen] - H[seen] @ m), P - K @ S @ K.T
        means.append(m)
        covariances.append((P + P.T) / 2)
    gains = []
    for t in reversed(range(panel.shape[1])):
        predicted = A @ covariances[t] @ A.T + Q
        G = covariances[t] @ A.T @ np.linalg.inv(predicted)
        means[t] = means[t] + G @ (means[t + 1] - A @ means[t] - c)
        covariances[t] = covariances[t] + G @ (covariances[t + 1] - predicted) @ G.T
        gains.insert(0, G)
    return np.array(means), np.array(covariances), np.array(gains), likelihood


def em_step(model, panel, rules):
    m, P, G, _ = smooth(model, panel)
    d = m.shape[1]
    second = P + np.einsum("ti,tj->tij", m, m)
    sigma, phi = second[1:].mean(axis=0), second[:-1].mean(axis=0)
    C = (P[1:] @ G.transpose(0, 2, 1) + np.einsum("ti,tj->tij", m[1:], m[:-1])).mean(axis=0)
    if rules.constant_state:
        before = m[:-1].mean(axis=0)
        phi = np.block([[phi, before[:, None]], [before, 1]])
        C = np.column_stack([C, m[1:].mean(axis=0)])
    A = C @ np.linalg.inv(phi)
    Q = sigma - C @ A.T - A @ C.T + A @ phi @ A.T

    H, R = np.empty_like(model.H), np.empty(len(panel))
    for unit, y in enumerate(panel):
        seen = np.isfinite(y)
        B, own = y[seen] @ m[1:][seen], second[1:][seen].sum(axis=0)
        h = H[unit] = np.linalg.solve(own, B)
        R[unit] = (y[seen] @ y[seen] - 2 * B @ h + h @ own @ h) / seen.sum()
    if not rules.diagonal_r:
        R = panel @ panel.T / panel.shape[1] - H @ sigma @ H.T
    return Model(
        A[:, :d],
        A[:, d] if rules.constant_state else np.zeros(d),
        np.diag(np.diag(Q)) if rules.diagonal_q else Q,
        m[0],
        P[0] + np.outer(m[0] - model.m0, m[0] - model.m0),
        H,
        R,
    )

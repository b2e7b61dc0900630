"""Algorithm 1 of the paper, plain and slow: difference-of-convex rounds with L-BFGS inside."""

import numpy as np
from numpy.linalg import cholesky, inv
from scipy.optimize import minimize


def difference_of_convex(mean, cov, linearize, R, rounds=2000):
    """`linearize(m)` gives y − h(m) and the Jacobian of h at m."""
    size, root, lower = len(mean), cholesky(cov), np.tril_indices(len(mean))

    positive = [(1e-3 if i == j else None, None) for i, j in zip(*lower, strict=True)]

    def factor(entries):
        matrix = np.zeros((size, size))
        matrix[lower] = entries
        return matrix

    def bound(entries, B, v, tangent):
        L = factor(entries)
        S = B @ L @ L.T @ B.T + R
        w = np.linalg.solve(S + B @ B.T, v)
        value = np.sum(L * L) - np.log(np.diag(L) ** 2).sum() + v @ w + np.trace(tangent @ S)
        slope = 2 * (L - np.diag(1 / np.diag(L)) + B.T @ (tangent - np.outer(w, w)) @ B @ L)
        return value, slope[lower]

    entries, m, P = np.eye(size)[lower], mean, cov
    for _ in range(rounds):
        residual, H = linearize(m)
        v = residual - H @ (mean - m)
        arguments = H @ root, v, inv(H @ P @ H.T + R)
        options = {"ftol": 0, "gtol": 1e-12}
        entries = minimize(bound, entries, arguments, jac=True, bounds=positive, options=options).x
        last_m, last_P = m, P
        P = root @ factor(entries) @ factor(entries).T @ root.T
        precision = inv(H @ P @ H.T + R)
        m = mean + inv(inv(cov) + H.T @ precision @ H) @ H.T @ precision @ v
        if max(np.abs(P - last_P).max() / np.abs(P).max(), np.abs(m - last_m).max()) < 1e-10:
            break
    return m, P

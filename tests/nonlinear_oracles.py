"""Filters of nonlinear ODEs written out in SciPy, to judge the compiled ones by."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import multivariate_normal


def slopes(function, state):
    """By a complex step, so exact to round-off."""
    steps = 1e-30j * np.eye(len(state))
    return np.column_stack([np.imag(function(state + step)) * 1e30 for step in steps])


def flow(rates, state, start, end):
    return solve_ivp(rates, (start, end), state, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]


def extended_likelihood(rates, sense, mean, covariance, Q, R, times, z, u):
    """`rates` takes (t, y, u), and row j of u acts from sample j on."""
    size, total = len(mean), 0.0

    def moments(t, packed, held):
        state, P = packed[:size], packed[size:].reshape(size, size)
        J = slopes(lambda y: np.array(rates(t, y, held)), state)
        return np.append(rates(t, state, held), J @ P + P @ J.T + Q)

    for j, reading in enumerate(z):
        if j:
            start = np.append(mean, covariance)
            packed = flow(
                lambda t, p, held=u[j - 1]: moments(t, p, held), start, *times[j - 1 : j + 1]
            )
            mean, covariance = packed[:size], packed[size:].reshape(size, size)
        present = ~np.isnan(reading)
        if present.any():
            C = slopes(lambda y: np.array(sense(y)), np.array(mean))[present]
            S = C @ covariance @ C.T + R[np.ix_(present, present)]
            error = (reading - sense(mean))[present]
            total += multivariate_normal.logpdf(error, cov=S)
            gain = np.linalg.solve(S, C @ covariance).T
            mean, covariance = mean + gain @ error, covariance - gain @ S @ gain.T
    return total


def simulated(rates, state, times, u):
    states = [np.array(state, dtype=float)]
    for start, end, held in zip(times, times[1:], u, strict=False):
        states.append(flow(lambda t, y, held=held: rates(t, y, held), states[-1], start, end))
    return np.array(states)

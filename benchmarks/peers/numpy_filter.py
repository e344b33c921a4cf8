"""A NumPy Kalman filter, vectorised over particles, for one output and no process noise."""

import numpy as np
from scipy.linalg import expm


class Filters:
    def __init__(self, job, parameters):
        self.job, self.row, self.total = job, 0, np.zeros(len(parameters))
        states, inputs = job["B"].shape
        block = np.zeros((len(parameters), states + inputs, states + inputs))
        block[:, :states, :states] = job["A"] + np.tensordot(parameters, job["terms"], 1)
        block[:, :states, states:] = job["B"]
        # Particles go last, so that every operation runs along a long axis.
        whole = np.moveaxis(expm(job["step"] * block), 0, -1)
        self.F, self.B = whole[:states, :states].copy(), whole[:states, states:].copy()
        self.mean = job["mean"][:, None] + self.total
        self.P = job["P"][:, :, None] + self.total

    def advance(self):
        """Return the log-likelihood of the next row."""
        job, c = self.job, self.job["C"][0]
        cross = np.tensordot(c, self.P, 1)
        variance, error = c @ cross + job["R"][0, 0], job["z"][self.row, 0] - c @ self.mean
        mean, P = (
            self.mean + cross * (error / variance),
            self.P - cross * (cross / variance)[:, None],
        )
        self.mean = np.einsum("ijn,jn->in", self.F, mean) + np.einsum(
            "ijn,j->in", self.B, job["u"][self.row]
        )
        self.P = (
            np.einsum(
                "ikn,jkn->ijn", np.einsum("ijn,jkn->ikn", self.F, P + P.swapaxes(0, 1)), self.F
            )
            / 2
        )
        increment = -(error**2 / variance + np.log(2 * np.pi * variance)) / 2
        self.row, self.total = self.row + 1, self.total + increment
        return increment

    def through(self, rows):
        while self.row < rows:
            self.advance()
        return self.total

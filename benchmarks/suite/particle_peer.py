"""The reference market under the `particles` package, which needs an environment of its own.

Both sides run the fully adapted filter, and resample systematically below 80% of the particles.
"""

import numpy as np
import particles


class Guided(particles.FeynmanKac):
    """The optimal proposal in closed form, with the look-ahead that makes it fully adapted."""

    def __init__(self, given):
        self.__dict__.update(given)
        self.T, self.S = len(self.y) + 1, self.Q[0] + self.H

    def centres(self, t, x):
        """The look-ahead, the move and the weight all need these, so they are kept."""
        if getattr(self, "last", None) is not x:
            G, q = x[:, 0], x[:, 1:]
            level = np.log(np.maximum(G / 18, 0.01))
            delta = 1 / (1 + np.exp(-self.leaning[t] - level * (level - 0.5)))
            a = np.empty_like(x)
            a[:, 0] = (1 - delta) * G + q @ self.pressure[t]
            a[:, 1:] = q @ self.wear[t].T + delta[:, None] * self.resting[t] * (1 - q)
            self.last, self.kept = x, (a, self.y[t] - self.shift[t] - a[:, 0])
        return self.kept

    def M0(self, N):
        return self.mean + self.deviation * np.random.standard_normal((N, 6))

    def M(self, t, xp):
        a, error = self.centres(t - 1, xp)
        gain, spread = self.Q[0] / self.S, np.sqrt(self.Q)
        spread[0] *= np.sqrt(1 - gain)
        x = a + spread * np.random.standard_normal(a.shape)
        x[:, 0] += gain * error
        return x

    def logeta(self, t, x):
        error = self.centres(t, x)[1]
        return -(error**2 / self.S + np.log(2 * np.pi * self.S)) / 2

    def logG(self, t, xp, x):
        return self.logeta(t - 1, xp) if t else np.zeros(len(x))


def particles_side(folder):
    given = dict(np.load(folder / "given.npz"))

    def run(repeat):
        np.random.seed(repeat)
        found = particles.SMC(fk=Guided(given), N=1000, ESSrmin=0.8, collect="off")
        found.run()
        return found.logLt

    return run

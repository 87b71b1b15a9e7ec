"""Small equilibrium models whose solutions are known."""

import numpy as np

import gridsolve as gs

P = [[0.9, 0.1], [0.1, 0.9]]


class Euler(gs.Equilibrium):
    """Brock and Mirman's model by its Euler equation. The solution is c = (1 - alpha beta) z k^alpha."""

    alpha: float = 0.36
    beta: float = 0.95
    level: int = 7

    def states(self):
        return gs.Box(k=(0.05, 0.5)), gs.Markov(z=[0.9, 1.1], transition=P)

    def controls(self, s):
        return {"c": (0, s.z * s.k**self.alpha)}

    def transition(self, s, u, shock):
        return {"k": s.z * s.k**self.alpha - u.c}

    def expectations(self, s, u, s_next, u_next):
        return {"gain": self.alpha * s_next.z * s_next.k ** (self.alpha - 1) / u_next.c}

    def equations(self, s, u, E):
        return {"c": self.beta * E.gain * u.c - 1}


K = np.tile(np.linspace(0.07, 0.48, 23), 2)
Z = np.repeat([0.9, 1.1], 23)
C = (1 - 0.36 * 0.95) * Z * K**0.36


class Saver(gs.Equilibrium):
    """A household that may not borrow, so that consumption has a kink."""

    beta: float = 0.9
    R: float = 1.02
    level: int = 4

    def states(self):
        return gs.Box(a=(0, 3)), gs.Markov(y=[0.5, 1.5], transition=[[0.7, 0.3], [0.4, 0.6]])

    def controls(self, s):
        return {"saved": (0, self.R * s.a + s.y)}

    def transition(self, s, u, shock):
        return {"a": u.saved}

    def expectations(self, s, u, s_next, u_next):
        return {"marginal": 1 / (self.R * s_next.a + s_next.y - u_next.saved)}

    def equations(self, s, u, E):
        return {"saved": 1 / (self.R * s.a + s.y - u.saved) - self.beta * self.R * E.marginal}


def saver_by_endogenous_grid(a, beta=0.9, R=1.02):
    """Savings at `a` for each income, by Carroll's method."""
    y, chances = np.array([[0.5], [1.5]]), np.array([[0.7, 0.3], [0.4, 0.6]])
    grid, saved = np.linspace(0, 5, 10_001), np.zeros((2, 10_001))
    for _ in range(200):
        assets = (1 / (beta * R * chances @ (1 / (R * grid + y - saved))) + grid - y) / R
        saved = np.array([np.interp(grid, own, grid) for own in assets])
    return np.array([np.interp(a, grid, own) for own in saved])


def attempt(solution):
    return solution._solved.attempt


def coefficients(solution):
    return attempt(solution).functions[0].coefficients


def iterations(solution):
    return solution._ledger.iterations


def solve(model, **options):
    return gs.solve(model, workers=1, progress=False, **options)

import numpy as np

import gridsolve as gs

LOG_E, CHANCES = gs.rouwenhorst(7, rho=0.966, sigma=0.5 * np.sqrt(1 - 0.966**2))
LABOUR = np.exp(LOG_E) / (np.linalg.matrix_power(CHANCES, 2048)[0] @ np.exp(LOG_E))  # with a mean of 1


class Aiyagari(gs.Bellman):
    beta, alpha, delta, r = 0.96, 0.36, 0.08, 0.02

    @property
    def capital(self):  # what the firm demands at the interest rate r
        return (self.alpha / (self.r + self.delta)) ** (1 / (1 - self.alpha))

    def cash(self, s):
        return (1 + self.r) * s.a + (1 - self.alpha) * self.capital**self.alpha * s.e

    def states(self):
        return gs.Box(a=(0, 200)), gs.Markov(e=LABOUR, transition=CHANCES)

    def controls(self, s):
        return {"c": (0, self.cash(s))}  # no borrowing

    def reward(self, s, u):
        return -1 / u.c

    def transition(self, s, u, shock):
        return {"a": self.cash(s) - u.c}


def residuals(model, solution):
    return {"capital": solution.distribution().means["a"] / model.capital - 1}


if __name__ == "__main__":
    found = gs.calibrate(Aiyagari, free={"r": (0.01, 0.035)}, residuals=residuals)
    wealth = found.solution.distribution()
    print(f"r = {found.settings['r']:.3%}, and the Gini coefficient of wealth is {wealth.gini('a'):.2f}")
    wealth.plot("a").savefig("wealth.png")

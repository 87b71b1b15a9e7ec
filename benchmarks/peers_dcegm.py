"""The retirement row of peers.py, by dcegm. A warm solve reuses the function that JAX has compiled."""

import os
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import peers_economies as shared
from dcegm import setup_model
from peers_economies import Answer, Floats

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
jax.config.update("jax_enable_x64", True)

WORK, RETIRE = 0, 1
SHOCKS = {"income_shock_mean": 0.0, "income_shock_std": shared.WAGE_RISK, "taste_shock_scale": shared.TASTE_SCALE}


def utility(consumption: Floats, choice: Floats) -> Floats:
    return (consumption ** (1 - shared.AVERSION) - 1) / (1 - shared.AVERSION) - shared.DISUTILITY * (choice == WORK)


def budget(
    period: Floats, lagged_choice: Floats, asset_end_of_previous_period: Floats, income_shock_previous_period: Floats
) -> Floats:
    wage = (lagged_choice == WORK) * jnp.exp(shared.log_wage(period) + income_shock_previous_period)
    return jnp.maximum((1 + shared.INTEREST) * asset_end_of_previous_period + wage, shared.FLOOR)


@cache
def solver(points: int, crowding: float) -> Callable:
    """The savings crowd toward 0 if that power is above 1."""
    savings = shared.MOST_WEALTH * np.linspace(0, 1, points) ** crowding
    return setup_model(
        model_config={
            "n_periods": shared.CAREER,
            "choices": [WORK, RETIRE],
            "continuous_states": {"assets_end_of_period": savings},
            "n_quad_points": shared.WAGE_POINTS,
        },
        model_specs={},
        utility_functions={
            "utility": utility,
            "marginal_utility": lambda consumption: consumption**-shared.AVERSION,
            "inverse_marginal_utility": lambda marginal_utility: marginal_utility ** (-1 / shared.AVERSION),
        },
        utility_functions_final_period={
            "utility": lambda wealth, choice: utility(wealth, choice),
            "marginal_utility": lambda wealth: wealth**-shared.AVERSION,
        },
        budget_constraint=budget,
        state_space_functions={
            "state_specific_choice_set": lambda lagged_choice: np.arange(lagged_choice, RETIRE + 1),
        },
    ).get_solve_func()


def retirement(beta: float, points: int, crowding: float) -> Answer:
    """The answer is a worker's consumption by period, choice and wealth."""
    solved = solver(points, crowding)({"discount_factor": beta, "interest_rate": shared.INTEREST, **SHOCKS})
    jax.block_until_ready(solved.policy)
    t, choice, m = np.meshgrid(np.arange(shared.CAREER), [RETIRE, WORK], shared.WEALTH, indexing="ij")
    states = {"period": t.ravel(), "lagged_choice": np.full(t.size, WORK), "assets_begin_of_period": m.ravel()}
    return lambda: np.reshape(solved.policy_for_states_and_choices(states, choice.ravel()), t.shape)

"""The life cycle of peers.py, by HARK's IndShockConsumerType."""

import numpy as np
import peers_economies as shared
from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType
from peers_economies import Answer

MOVES = shared.HORIZON - 1
AGENTS: dict[tuple[int, bool], IndShockConsumerType] = {}


def prepared(beta: float, points: int, cubic: bool) -> IndShockConsumerType:
    risk = [shared.RISK] * shared.WORKING + [0.0] * (MOVES - shared.WORKING)
    return IndShockConsumerType(
        cycles=1,
        T_cycle=MOVES,
        T_retire=shared.WORKING,
        CRRA=2.0,
        DiscFac=beta,
        Rfree=[shared.RETURN] * MOVES,
        LivPrb=[1.0] * MOVES,
        PermGroFac=list(shared.GROWTH[:MOVES]),
        PermShkStd=risk,
        TranShkStd=risk,
        UnempPrb=shared.UNEMPLOYMENT,
        IncUnemp=shared.BENEFIT,
        UnempPrbRet=0.0,
        aXtraMax=30,
        aXtraCount=points,
        CubicBool=cubic,
    )


def life_cycle(beta: float, points: int, cubic: bool) -> Answer:
    """The agent and its shocks are built once for each grid, so a second solve pays for the solve alone."""
    if (points, cubic) not in AGENTS:
        AGENTS[points, cubic] = prepared(beta, points, cubic)
    agent = AGENTS[points, cubic]
    agent.assign_parameters(DiscFac=beta)
    agent.solve()
    periods = agent.solution
    return lambda: np.array([period.cFunc(shared.CASH) for period in periods])

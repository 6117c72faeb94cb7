"""Navigation World: which rewards made an agent take its path? (Aushev et al., 2022)"""

import numpy as np

import botorch_lfi as lfi

from .compiled import compiled
from .problem import Array, Box, Problem, Rng, row_by_row
from .reference import by_rejection

SIDE, COLOURS = 15, ("white", "yellow", "red", "green", "purple")
START, GOAL = SIDE + 1, 13 * SIDE + 13
# The paper's world, from the top row down: the colours' initials, pits (K) and the goal (*).
WORLD = """
    GGGGRGRPPRPGGPW WWPPPPPRPYGYP*G RYPRGWGGGPGRKRK GWGGYYRRGRPYKYY GYRYYYGYYRPWPWP
    RPGGWYYYYRRWGGY GWGPRGYGYYGWPWG YGPYGGGYPRPGYPR PGPGGGPGRGWRGYG RYYGGGGGRPRRPPG
    YPGPYPYGYPPGRWG RGPPPWRGYGWYWPY RPGWYGGYPGGGGRR YYPGRYYWRRGRYWW GRGPPYGYWPRRGPG
"""


def navigation_world() -> Problem:
    """The rewards of five colours, from the turns, steps and reward of a Q-learning agent."""
    box: Box = dict.fromkeys(COLOURS, (-20, 0))
    colours = np.array(["WYRGPK*".index(c) for row in reversed(WORLD.split()) for c in row])
    y, x = np.divmod(np.arange(SIDE**2)[:, None], SIDE)
    up, right = np.array([[0, 1, 0, -1], [1, 0, -1, 0]])
    moves = (y + up).clip(0, SIDE - 1) * SIDE + (x + right).clip(0, SIDE - 1)

    @row_by_row
    def simulator(theta: Array, rng: Rng) -> Array:
        rewards = np.append(theta, [-500, 100])[colours]
        return _episode(_learn(moves, rewards, rng), moves, rewards, rng)

    observed = np.array([9.0, 24, 51])

    def reference(rng: Rng) -> Array:
        X = rng.uniform(-20, 0, (100_000, 5))
        return by_rejection(lambda x: np.linalg.norm(simulator(x, rng) - observed), X, 15_000)

    def method() -> "lfi.Discrepancy":
        return lfi.Discrepancy(observed, model=lfi.LatentDeepGP)

    return Problem(
        "navigation_world", box, simulator, method, 200, reference, observed, stored=True
    )


@compiled
def _learn(moves: Array, rewards: Array, rng: Rng) -> Array:
    """8,000 episodes of Q-learning, with half of the moves at random."""
    Q = 1e-9 * rng.random(moves.shape)  # Breaks ties at random.
    Q[GOAL] = 0
    for _ in range(8000):
        cell = START
        for _ in range(100):
            action = int(8 * rng.random())
            if action > 3:
                action = 0
                for other in range(1, 4):
                    if Q[cell, other] > Q[cell, action]:
                        action = other
            to = moves[cell, action]
            future = max(Q[to, 0], Q[to, 1], Q[to, 2], Q[to, 3])
            Q[cell, action] += 0.1 * (rewards[to] + 0.99 * future - Q[cell, action])
            cell = to
            if cell == GOAL:
                break
    return Q


@compiled
def _episode(Q: Array, moves: Array, rewards: Array, rng: Rng) -> Array:
    """Turns, steps and reward of one greedy episode, in which a fifth of the moves slip."""
    cell, turns, steps, reward, was_sideways = START, 0, 0, 0.0, False
    while cell != GOAL and steps < 100:
        slip = rng.random()
        to = moves[cell, (Q[cell].argmax() + (1 if slip < 0.1 else 3 if slip < 0.2 else 0)) % 4]
        sideways = to % SIDE != cell % SIDE
        turns += steps > 0 and sideways != was_sideways
        cell, steps, reward, was_sideways = to, steps + 1, reward + rewards[to], sideways
    return np.array([turns, steps, reward])

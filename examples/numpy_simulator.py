"""A simulator that JAX cannot compile, on two workers: `jabc run examples/numpy_simulator.py`.

An outbreak in a closed group is followed case by case. Only its final size was recorded.
"""

import numpyro.distributions as dist

import jabc

GROUP_SIZE, FIRST_CASES = 60, 3


def outbreak(rng, params):
    susceptible, sick = GROUP_SIZE - FIRST_CASES, FIRST_CASES
    while sick:
        pressure = params["reproduction"] * susceptible / GROUP_SIZE
        if rng.random() < pressure / (1 + pressure):
            susceptible, sick = susceptible - 1, sick + 1
        else:
            sick -= 1
    return GROUP_SIZE - susceptible


simulator = jabc.HostSimulator(outbreak, executor=jabc.WorkerPool(2))
model = jabc.Model({"reproduction": dist.Uniform(0.0, 5.0)}, simulator)
observed = 48

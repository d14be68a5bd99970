"""A cantilever's stress, as a plain function."""

WIDTH = 0.05  # m
LENGTH = 2.0  # m


def solve(load, height):
    return {"stress": 6 * load * LENGTH / (WIDTH * height**2)}

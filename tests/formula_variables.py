"""Inputs and outputs of every kind in three runs, for the tests of formulas."""

import numpy as np

from prefect_uq.formulas import Variable

FREQUENCY = np.array([10.0, 100.0, 1000.0, 10000.0])
DAYS = np.array(["2020-06-01", "2020-06-02", "2020-06-03"], "datetime64[ns]")
GAIN = np.array([[0.0, -1.0, -2.0, -9.0], [-4.0, 0.0, -3.0, 1.0], [1.0, -5.0, 0.0, 0.0]])
PHASE = np.array([[5.0, 5.0, 5.0, -5.0], [2.0, -5.0, 5.0, 5.0], [5.0, 0.0, 5.0, 5.0]])
LEVELS = np.array([[1.0, 2.0, 3.0], [6.0, 5.0, 4.0], [0.0, 9.0, 0.0]])
VARIABLES = {
    "a": Variable(np.array([950.0, 1000.0, 1040.0])),
    "b": Variable(np.array([1.0, 3.0, 5.0])),
    "fixed": Variable(np.array([2.0])),
    "kind": Variable(np.array(["steel", "oak", "steel"], object), categories=["steel", "oak"]),
    "mesh": Variable(np.array([1, 2, 4], object), categories=[1, 2, 4]),
    "coated": Variable(np.array([True, False, True], object), categories=[True, False]),
    "peak stress": Variable(np.array([1.0, 2.0, 3.0])),
    "plain": Variable(LEVELS, ("plain_0",)),
    "field": Variable(np.arange(36.0).reshape(3, 3, 4), ("x", "frequency"), {"x": [0, 1, 2]}),
    "gain": Variable(GAIN, ("frequency",), {"frequency": FREQUENCY}),
    "phase": Variable(PHASE, ("frequency",), {"frequency": FREQUENCY}),
    "flow": Variable(LEVELS, ("day",), {"day": DAYS}),
    "depth": Variable(LEVELS, ("node",), {"node": np.array(["J1", "J2", "J3"])}),
}

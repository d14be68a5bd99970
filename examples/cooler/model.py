"""A chip on a heat sink, which is one lump of metal that loses heat to the air."""

import numpy as np

# The bench test switches this power on, in watts, in air at this temperature, in °C.
TEST_POWER = 40
TEST_AIR = 22
TEST_SECONDS = np.linspace(0, 1200, 61)


def cooler(contact, conductance, capacity, power, air):
    """Return the two temperatures during the bench test, and the chip's in steady service."""
    rise = TEST_POWER / conductance * -np.expm1(-conductance * TEST_SECONDS / capacity)
    return {
        "sink": TEST_AIR + rise,
        "chip": TEST_AIR + rise[-1] + TEST_POWER * contact,
        "in_service": air + power * (contact + 1 / conductance),
    }

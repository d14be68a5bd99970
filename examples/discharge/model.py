"""A battery cell that discharges at constant current until its voltage reaches a cut-off."""

import numpy as np

CUT_OFF, STEP_SECONDS, RELAXATION_SECONDS = 3.0, 5.0, 120.0


def discharge(current, capacity, resistance, polarisation):
    time = np.arange(0, 3600 * capacity / current, STEP_SECONDS)
    charge = 1 - current * time / (3600 * capacity)
    open_circuit = 3.45 + 0.7 * charge - 0.6 * np.exp(-12 * charge)
    losses = current * (resistance + polarisation * (1 - np.exp(-time / RELAXATION_SECONDS)))
    voltage = open_circuit - losses
    above = voltage > CUT_OFF
    end = np.interp(-CUT_OFF, -voltage, time)
    time, voltage = np.append(time[above], end), np.append(voltage[above], CUT_OFF)
    return {"t": time, "voltage": voltage, "power": current * voltage, "runtime": end}

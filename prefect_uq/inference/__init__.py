"""Bayesian calibration of a simulator's inputs to measurements: arrays in, arrays out.

`calibration.calibrate` takes a `Prior`, the `Runs` so far and the `Measurements`, and keeps no
state. Its stages are:

    emulation     Kriging of each measured output, tuned to be best near the data
    best_fit      the inputs at which the emulators fit the data best
    discrepancy   whether the residuals there are more than the stated noise explains
    likelihood    the data's density, with the emulators' own variance added to the noise
    sampling      draws from the posterior, by sequential Monte Carlo
    accuracy      how far the draws' quantiles may lie from those of the real simulator
    rivals        local best fits elsewhere, which runs must try before they are ruled out
    next_points   the runs that would lessen that error most

The outputs are emulated, and not the likelihood, so new data or another noise cost no runs.

`findings` says what the draws have learnt of the inputs. `prediction` gives any output after the
data, and `next_measurements` ranks what could still be measured.

Inputs are handled as their normal scores z, as in surrogates/scores.py. Shapes are written with
n points or runs, d inputs and m elements of an output.
"""

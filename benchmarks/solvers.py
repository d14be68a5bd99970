"""Real solvers as test problems. They need the `solvers` extra, and CalculiX's `ccx`."""

import os
import subprocess
from contextlib import chdir
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from functions import Problem, uniform
from scipy import stats

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")

# The seconds in an hour.
HOUR = 3600
DAY = 24 * HOUR


def run_by_run(solve):
    """Give a solver of one run the signature of the other test functions."""
    return lambda *columns: np.array([solve(*row) for row in zip(*columns, strict=True)])


@cache
def _hydrogen():
    import cantera

    return cantera.Solution("h2o2.yaml")


def ignition_delay(*multipliers):
    """Cantera: the microseconds until hydrogen in air at 1000 K and 2 atm has heated by 400 K."""
    import cantera

    gas = _hydrogen()
    gas.TPX = 1000, 2 * cantera.one_atm, "H2:2, O2:1, N2:3.76"
    for reaction, multiplier in enumerate(multipliers):
        gas.set_multiplier(multiplier, reaction)
    reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
    network = cantera.ReactorNet([reactor])
    network.rtol, network.atol = 1e-7, 1e-14
    before = now = (reactor.T, 0.0)
    while now[0] < 1400:
        time = network.step()
        before, now = now, (reactor.T, time)
    return 1e6 * np.interp(1400, *zip(before, now, strict=True))


@cache
def _net1():
    import wntr

    return wntr.network.WaterNetworkModel(
        str(Path(wntr.__file__).parent / "library/networks/Net1.inp")
    )


def water_network(demand, roughness, tank_diameter, tank_level, bulk_decay, wall_decay):
    """EPANET's Net1 over a day: the lowest pressure, and the last chlorine at the far junction.

    The pump switches on the tank's level, and neither decay rate can move a pressure.
    """
    import wntr

    network = _net1()
    network.options.hydraulic.demand_multiplier = demand
    network.options.reaction.bulk_coeff = -bulk_decay / DAY
    network.options.reaction.wall_coeff = -wall_decay / DAY
    for _, pipe in network.pipes():
        pipe.roughness = roughness
    tank = network.get_node("2")
    tank.diameter, tank.init_level = tank_diameter, tank_level
    # EPANET keeps scratch files in the working folder.
    with TemporaryDirectory() as folder, chdir(folder):
        nodes = wntr.sim.EpanetSimulator(network).run_sim(f"{folder}/net").node
    pressure = nodes["pressure"][network.junction_name_list].to_numpy().min()
    return pressure, 1000 * nodes["quality"]["32"].iloc[-1]


@cache
def _contacts():
    import networkx

    return networkx.barabasi_albert_graph(200, 3, seed=0)


def outbreak_size(transmission, recovery, first_cases, seed):
    """EoN: how many of 200 people on a contact network catch a disease."""
    import EoN

    rng = np.random.default_rng(int(seed))
    infected = rng.choice(200, int(first_cases), replace=False).tolist()
    recovered = EoN.fast_SIR(
        _contacts(), transmission, recovery, initial_infecteds=infected, rng=rng
    )[3]
    return float(recovered[-1])


_ELEMENTS = 6
_BEAM = """\
*NODE, NSET=NALL
{nodes}
*ELEMENT, TYPE=B32R, ELSET=EALL
{elements}
*NSET, NSET=TIP
{tip}
*MATERIAL, NAME=STEEL
*ELASTIC
{modulus:.9e}, {poisson:.9f}
*BEAM SECTION, ELSET=EALL, MATERIAL=STEEL, SECTION=RECT
{width:.9e}, {height:.9e}
0, 1, 0
*BOUNDARY
1, 1, 6
*STEP
*STATIC
*CLOAD
{tip}, 3, {load:.9e}
*NODE PRINT, NSET=TIP
U
*END STEP
"""


def beam_deflection(load, length, width, height, modulus, poisson):
    """CalculiX: a cantilever's tip deflection in millimetres."""
    along = np.linspace(0, length, 2 * _ELEMENTS + 1)
    deck = _BEAM.format(
        nodes="\n".join(f"{k + 1}, {x:.9e}, 0, 0" for k, x in enumerate(along)),
        elements="\n".join(
            f"{k + 1}, {2 * k + 1}, {2 * k + 2}, {2 * k + 3}" for k in range(_ELEMENTS)
        ),
        tip=len(along),
        load=load,
        width=width,
        height=height,
        modulus=modulus,
        poisson=poisson,
    )
    with TemporaryDirectory() as folder:
        Path(folder, "beam.inp").write_text(deck)
        subprocess.run(["ccx", "beam"], cwd=folder, check=True, capture_output=True)
        return 1000 * float(Path(folder, "beam.dat").read_text().split()[-1])


_CELL_INPUTS = (
    "Current function [A]",
    "Negative particle diffusivity [m2.s-1]",
    "Positive particle diffusivity [m2.s-1]",
    "Negative electrode active material volume fraction",
    "Positive electrode active material volume fraction",
)


@cache
def _cell():
    import pybamm

    values = pybamm.ParameterValues("Chen2020")
    values.update(dict.fromkeys(_CELL_INPUTS, "[input]"))
    return pybamm.Simulation(pybamm.lithium_ion.SPM(), parameter_values=values)


def discharge_capacity(*inputs):
    """PyBaMM: the ampere hours that a cell gives before either electrode limits its voltage."""
    solution = _cell().solve([0, 3 * HOUR], inputs=dict(zip(_CELL_INPUTS, inputs, strict=True)))
    return inputs[0] * solution.t[-1] / HOUR


_network_runs = cache(water_network)
_NETWORK_INPUTS = uniform(
    demand=(0.7, 1.3), roughness=(80, 130), tank_diameter=(12, 18), tank_level=(33, 42)
) | uniform(bulk_decay=(0.2, 1), wall_decay=(0.1, 0.5))

SOLVERS = {
    "cantera_ignition": Problem(
        run_by_run(ignition_delay),
        {f"reaction_{k + 1}": stats.loguniform(0.5, 2) for k in range(29)},
        reference_rows=2**11,
    ),
    "epanet_pressure": Problem(
        run_by_run(lambda *x: _network_runs(*x)[0]), _NETWORK_INPUTS, reference_rows=2**11
    ),
    "epanet_chlorine": Problem(
        run_by_run(lambda *x: _network_runs(*x)[1]), _NETWORK_INPUTS, reference_rows=2**11
    ),
    "eon_epidemic": Problem(
        run_by_run(outbreak_size),
        uniform(transmission=(0.1, 0.6), recovery=(0.7, 1.3))
        | {"first_cases": stats.randint(2, 9)},
        noisy=True,
        reference_rows=2**11,
    ),
    "calculix_beam": Problem(
        run_by_run(beam_deflection),
        {"load": stats.lognorm(0.15, scale=1000)}
        | uniform(length=(1.9, 2.1), width=(0.045, 0.055), height=(0.09, 0.11))
        | {"modulus": stats.norm(210e9, 10e9)}
        | uniform(poisson=(0.27, 0.33)),
        reference_rows=2**8,
    ),
    "pybamm_discharge": Problem(
        run_by_run(discharge_capacity),
        uniform(current=(4, 10))
        | {"anode_diffusivity": stats.loguniform(3e-15, 6e-14)}
        | {"cathode_diffusivity": stats.loguniform(1e-15, 1e-14)}
        | uniform(anode_fraction=(0.68, 0.78), cathode_fraction=(0.6, 0.7)),
        reference_rows=2**12,
    ),
}

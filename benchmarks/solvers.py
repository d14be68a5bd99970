"""Real solvers as test problems. They need the `solvers` extra, and CalculiX's `ccx`."""

import os
import re
import subprocess
from contextlib import chdir
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import jinja2
import numpy as np
from cache import HERE, cached_runs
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


@cached_runs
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


@cached_runs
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


@cached_runs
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


@cached_runs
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


@cached_runs
def discharge_capacity(*inputs):
    """PyBaMM: the ampere hours that a cell gives before either electrode limits its voltage."""
    solution = _cell().solve([0, 3 * HOUR], inputs=dict(zip(_CELL_INPUTS, inputs, strict=True)))
    return inputs[0] * solution.t[-1] / HOUR


def run_swmm(folder):
    """Run the deck site.inp in this folder, and return the text of SWMM's report."""
    from swmm.toolkit import solver

    solver.swmm_open(*(str(folder / name) for name in ("site.inp", "site.rpt", "site.out")))
    solver.swmm_start(True)
    while solver.swmm_step():
        pass
    solver.swmm_end()
    solver.swmm_close()
    return (folder / "site.rpt").read_text()


def flooding_loss(report):
    """Return the megalitres that flood, from the text of SWMM's report."""
    return float(re.search(r"Flooding Loss \.+\s+\S+\s+(\S+)", report)[1])


# The scale of a Gumbel distribution, for a standard deviation of 7 mm.
_RAIN_SCALE = 7 * np.sqrt(6) / np.pi
# These are the inputs of examples/storm.
_STORM_INPUTS = (
    {"rain": stats.gumbel_r(32 - np.euler_gamma * _RAIN_SCALE, _RAIN_SCALE)}
    | {"imperv": stats.triang(0.5, 45, 30)}
    | uniform(width=(0.6, 1.4), n_imperv=(0.011, 0.02), storage=(2.5, 7.5))
    | {"f_min": stats.loguniform(3, 15)}
    | uniform(n_pipe=(0.011, 0.016))
)


@cache
def _storm_deck():
    return jinja2.Template((HERE.parent / "examples/storm/site.inp.j2").read_text())


@cached_runs
def storm_sewer(*inputs):
    """SWMM: the flood volume, which is zero in three runs of four, and the outfall's peak flow."""
    with TemporaryDirectory() as folder:
        deck = _storm_deck().render(dict(zip(_STORM_INPUTS, inputs, strict=True)))
        Path(folder, "site.inp").write_text(deck + "\n")
        report = run_swmm(Path(folder))
    outfall = re.search(r"Outfall Loading Summary.*?\n\s+O1\s+\S+\s+\S+\s+(\S+)", report, re.DOTALL)
    return flooding_loss(report), float(outfall[1])


@cache
def _catchment():
    from spotpy.examples.spot_setup_hymod_python import spot_setup

    return spot_setup()


@cached_runs
def runoff_efficiency(*parameters):
    """HYMOD: the Nash-Sutcliffe efficiency of four years of daily flows, with a long lower tail."""
    flows = np.array(_catchment().simulation([float(value) for value in parameters]))
    measured = np.array(_catchment().evaluation())
    return 1 - np.mean((flows - measured) ** 2) / measured.var()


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
        run_by_run(lambda *x: water_network(*x)[0]), _NETWORK_INPUTS, reference_rows=2**11
    ),
    "epanet_chlorine": Problem(
        run_by_run(lambda *x: water_network(*x)[1]), _NETWORK_INPUTS, reference_rows=2**11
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
    "swmm_flood_volume": Problem(
        run_by_run(lambda *x: storm_sewer(*x)[0]), _STORM_INPUTS, reference_rows=2**10
    ),
    "swmm_peak_flow": Problem(
        run_by_run(lambda *x: storm_sewer(*x)[1]), _STORM_INPUTS, reference_rows=2**10
    ),
    "hymod_efficiency": Problem(
        run_by_run(runoff_efficiency),
        uniform(capacity=(1, 500), shape=(0.1, 2), quick_share=(0.1, 0.99))
        | uniform(slow_rate=(0.001, 0.1), quick_rate=(0.1, 0.99)),
        reference_rows=2**12,
    ),
}

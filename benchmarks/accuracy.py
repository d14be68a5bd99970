"""Index error at a fixed cost, beside OpenTURNS, SMT and SALib: python benchmarks/accuracy.py"""

import argparse
import warnings
from math import comb

import numpy as np
import openturns as ot
from common import error_at, geometric_mean
from functions import TARGETS
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sample
from scipy import stats
from smt.sampling_methods import LHS
from smt.surrogate_models import KRG
from tables import header, row

# Errors below this count as equal when methods are compared.
TIE = 0.002


def marginal(law):
    if law.dist.name == "uniform":
        return ot.Uniform(*map(float, law.support()))
    if law.dist.name == "norm":
        return ot.Normal(law.mean(), law.std())
    return ot.LogNormal(np.log(law.median()), law.args[0])


def openturns_error(problem, truth, runs, seed):
    """LARS on OpenTURNS's own LHS, with the total degree of least corrected leave-one-out error."""
    ot.RandomGenerator.SetSeed(seed)
    marginals = [marginal(law) for law in problem.inputs.values()]
    d, joint = len(marginals), ot.JointDistribution(marginals)
    x = ot.LHSExperiment(joint, runs).generate()
    y = ot.Sample(problem(x)[:, None])
    basis = ot.OrthogonalProductPolynomialFactory(marginals)
    results = []
    for degree in (2, 3, 4, 5, 6, 8, 10, 12):
        if (size := comb(d + degree, d)) <= 1300:
            lars = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
            algorithm = ot.FunctionalChaosAlgorithm(
                x, y, joint, ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(lars)
            )
            algorithm.run()
            results.append(algorithm.getResult())
    found = ot.FunctionalChaosSobolIndices(min(results, key=lambda r: min(r.getErrorHistory())))
    value = [
        index(i) for index in (found.getSobolIndex, found.getSobolTotalIndex) for i in range(d)
    ]
    return np.abs(value - truth).max()


def smt_error(problem, runs, seed):
    """SMT's default Kriging on its own optimised LHS.

    Its indices and the function's come from the same sample, so integration adds no error.
    """
    d = len(problem.inputs)
    unit = LHS(xlimits=np.array([[0.0, 1.0]] * d), criterion="ese", seed=seed)(runs)
    model = KRG(print_global=False)
    model.set_training_values(unit, problem(problem.values(unit)))
    model.train()
    found = [
        stats.sobol_indices(func=f, n=2048, dists=[stats.uniform()] * d, rng=seed)
        for f in (lambda u: model.predict_values(u.T).T, lambda u: problem(problem.values(u.T)))
    ]
    fitted, exact = (np.r_[f.first_order, f.total_order] for f in found)
    return np.abs(fitted - exact).max()


def salib_runs(problem, truth, error, seeds):
    """The runs at which SALib's median error first falls to `error`."""
    d = len(problem.inputs)
    cube = {"num_vars": d, "names": list(problem.inputs), "bounds": [[0, 1]] * d}
    for size in 2 ** np.arange(4, 16):
        errors = []
        for seed in range(1, seeds + 1):
            unit = salib_sample.sample(cube, int(size), calc_second_order=False, seed=seed)
            y = problem(problem.values(np.clip(unit, 1e-12, 1 - 1e-12)))
            found = salib_analysis.analyze(cube, y, calc_second_order=False, num_resamples=2)
            errors.append(np.abs(np.r_[found["S1"], found["ST"]] - truth).max())
        if np.median(errors) <= error:
            return f"{size * (d + 2):,}"
    return f"over {size * (d + 2):,}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--runs", type=int, nargs="+", default=[64, 128])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    for runs in args.runs:
        header(f"{runs} runs", "prefect-uq", "OpenTURNS", "SMT", "To the better", "SALib's runs")
        table = []
        for name, problem in TARGETS.items():
            truth = problem.truth()
            errors = [
                [
                    error_at(problem, truth, runs, seed),
                    openturns_error(problem, truth, runs, seed),
                    smt_error(problem, runs, seed),
                ]
                for seed in range(args.seeds)
            ]
            table.append(median := np.median(errors, axis=0))
            ratio = max(median[0], TIE) / max(median[1:].min(), TIE)
            same = salib_runs(problem, truth, median[0], args.seeds)
            row(name, *(f"{error:.5f}" for error in median), f"{ratio:.2f}", same)
        ours, *peers = map(geometric_mean, np.transpose(table))
        row("Geometric mean", f"{ours:.5f}", *(f"{p:.5f} ({ours / p:.2f}×)" for p in peers), "", "")

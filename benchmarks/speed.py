"""Time the likelihoods and the sampler against their peers, all on one core.

Each side goes from parameter values to its answer, and the answers are compared first.
"""

import os
from functools import partial

from common import peer, print_table, prior_draws, seconds, simulated_log

import numpy as np
from peers.numpy_filter import Filters
from scipy.linalg import expm

import dtwin_pde as dt
from dtwin_pde.core.control.closed_loop import Sampled
from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.control.paper_likelihood import coupled_system, stacked_log_likelihood
from dtwin_pde.errors import Notes
from dtwin_pde.runs.fit import Fit

SEEDS = 20


def job_for(case, log):
    """Describe the full-order system in plain arrays: A(σ) = A + Σ weights · terms."""
    system = case.system
    size = len(system.parameters)
    m = system.evaluate(np.eye(size + 1, size, -1))
    noise = np.zeros_like(m.A[0]) if m.noise_root is None else m.noise_root[0] @ m.noise_root[0].T
    job = {
        "A": m.A[0],
        "terms": m.A[1:] - m.A[0],
        "B": m.G[0, :, :-1],
        "C": m.C[0],
        "R": m.R[0],
        "Q": noise,
    }
    if system.field:  # the weights are exp(σ · series), one for each quadrature point
        diffusion = system.A.terms[-1]
        terms = np.linalg.solve(system.M.at(np.zeros(size)).toarray(), diffusion.stack())
        job |= {
            "A": m.A[0] - terms.sum(axis=0),
            "terms": terms,
            "series": np.log(diffusion.weights(np.eye(size))),
        }
    return job | {
        "mean": m.mean[0, :, 0],
        "P": m.root[0] @ m.root[0].T,
        "step": case.time.step,
        "z": log.z,
        "u": log.u,
    }


def row(work, name, ours, theirs, agreement, compile_seconds=0.0):
    return [
        work,
        name,
        f"{ours * 1e6:,.0f}",
        f"{theirs * 1e6:,.0f}",
        f"**{theirs / ours:.1f}**",
        agreement,
        f"{compile_seconds:.1f}",
    ]


def likelihood_rows(work, case, log, count, peer_count, names=("dynamax",)):
    parameters, model, job = prior_draws(case, count), case.model, job_for(case, log)
    values = model.log_likelihood(parameters, log.z, log.u)[:peer_count]
    ours = seconds(lambda: model.log_likelihood(parameters, log.z, log.u), 5) / count
    whole = case.varied(reduction=dt.Reduction(0)).model
    for name in names:
        if name == "NumPy":
            filtered = lambda: Filters(job, parameters).through(len(log))  # noqa: E731
            answer = {"values": filtered(), "seconds": seconds(filtered), "compile": 0}
        else:
            answer = peer("jax_peers", name, job | {"parameters": parameters[:peer_count]})
        errors = values - answer["values"]
        error = errors.std() if model.basis else np.abs(errors / values).max()
        assert error < (0.05 if model.basis else 1e-6), (work, name, error)
        agreement = (
            f"{error:.1g} ({f'std, {model.small.states} states' if model.basis else 'relative'})"
        )
        yield row(
            work,
            name,
            ours,
            answer["seconds"] / peer_count,
            agreement,
            answer["compile"],
        )
        if model.basis:  # the peer runs at full order, so compare with that too
            unreduced = partial(whole.log_likelihood, parameters, log.z, log.u)
            error = np.abs(unreduced()[:peer_count] / answer["values"] - 1).max()
            assert error < 1e-4, (work, name, error)
            timings = seconds(unreduced, 5) / count, answer["seconds"] / peer_count
            yield row(f"{work}, at equal order", name, *timings, f"{error:.1g} (relative)")


def noisy_case():
    random = np.random.default_rng(0)
    system = dt.matrix_system(
        parameters={"k": dt.Uniform(1.1, 2)},
        A={1: random.normal(size=(30, 30)) / 30**0.5, "-k": np.eye(30)},
        B=random.normal(size=(30, 2)),
        C=random.normal(size=(6, 30)),
        noise=dt.Noise(0.1, 0.1),
        initial=dt.Initial(0, 1),
    )
    return dt.Case(system, dt.Time(0.1, 99.9, 1000), plant=dt.Plant({"k": 1.3}))


def posterior_rows():
    case = dt.load_case("oscillator-unstable")
    log, grid = simulated_log(case), np.linspace(-1, 1, 12_000)
    values = case.model.log_likelihood(grid, log.z, log.u)
    weights = np.exp(values - values.max())
    mean = np.average(grid, weights=weights)
    std = np.sqrt(np.average((grid - mean) ** 2, weights=weights))

    def error(moments):
        return np.sqrt(np.mean((np.array(moments) - [mean, std]) ** 2)) / std

    def ours(particles, seed):
        job = Fit(
            case.varied(
                inference=dt.Inference(particles), time=dt.Time(0.25, update_every=len(log))
            ),
            log,
            seed,
            None,
        )
        job.advance()  # with the sampler's checks of itself
        return [job.posterior.mean[0], job.posterior.std[0]]

    for script, name in (("particles_peer", "particles"), ("jax_peers", "BlackJAX")):
        answer = peer(script, name, job_for(case, log) | {"particles": 2000, "seeds": SEEDS})
        wanted, particles = error(answer["values"]), 500
        while (reached := error([ours(particles, seed) for seed in range(SEEDS)])) > wanted:
            particles += 100
        assert wanted < 0.1
        timing = seconds(lambda particles=particles: ours(particles, 0), 5)
        agreement = (
            f"error {reached:.3f} with {particles} particles, against {wanted:.3f} with 2000"
        )
        yield row(
            "whole posterior, oscillator-unstable",
            name,
            timing,
            answer["seconds"],
            agreement,
            answer["compile"],
        )


def stacked_row():
    case = dt.load_case("heat-1d", {"control.observer": "luenberger", "time.update_every": 99})
    whole = case.varied(reduction=dt.Reduction(0))
    log, designer = simulated_log(whole), Designer(whole.model, whole.control, Notes())
    job, gains = job_for(case, log), designer.design(whole.twin().posterior)
    twin, parameters = designer.sampled(gains.estimate, "crank-nicolson"), prior_draws(case, 1000)

    def stacked(values):
        A = job["A"] + np.tensordot(np.exp(values @ job["series"]), job["terms"], 1)
        step = expm(job["step"] * np.block([[A, job["B"]], [np.zeros((3, 67))]]))
        plant = Sampled(step[:64, :64], step[:64, 64:], job["C"], job["Q"], job["R"])
        coupled = coupled_system(plant, twin, gains.K, gains.L)
        return stacked_log_likelihood(coupled, job["R"], job["mean"], job["P"], job["mean"], log.z)

    error = np.std(
        case.model.log_likelihood(parameters[:50], log.z, log.u)
        - list(map(stacked, parameters[:50]))
    )
    assert error < 0.05
    ours = seconds(lambda: case.model.log_likelihood(parameters, log.z, log.u), 5) / 1000
    theirs = seconds(lambda: list(map(stacked, parameters[:50]))) / 50
    return row(
        "likelihood of the whole heat-1d run",
        "the paper's, in NumPy",
        ours,
        theirs,
        f"{error:.1g} (std)",
    )


def main():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rows = []
    for work, case, *settings in (
        (
            "two-mass, 961 samples",
            dt.load_case("two-mass-unstable"),
            5000,
            5000,
            ("dynamax", "NumPy"),
        ),
        ("heat 1-D, 21 samples", dt.load_case("heat-1d"), 1000, 200),
        ("heat 1-D, 201 samples", dt.load_case("heat-1d", {"time.end": 2}), 1000, 64),
        (
            "process noise, 30 states, 1,000 samples",
            noisy_case(),
            200,
            64,
            ("dynamax", "statsmodels"),
        ),
    ):
        rows += likelihood_rows(work, case, simulated_log(case), *settings)
    rows += [*posterior_rows(), stacked_row()]
    print_table(
        [
            "work",
            "peer",
            "ours, µs",
            "peer, µs",
            "ratio",
            "agreement",
            "peer compiles, s",
        ],
        rows,
    )


if __name__ == "__main__":
    main()

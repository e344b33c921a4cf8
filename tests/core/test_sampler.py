import numpy as np
import pytest
from oracles import grid_posterior
from scipy import stats
from support import scalar_case

import dtwin_pde as dt
from dtwin_pde.core.sampling.moves import move
from dtwin_pde.core.sampling.target import Target
from dtwin_pde.ranks import Ranks


def regression(size, variance, samples, **inference):
    """z = Σ w[j] d[j] + noise, whose posterior and evidence are Gaussian."""
    random = np.random.default_rng(0)
    system = dt.matrix_system(
        parameters={"w": dt.Normal(0, 1, size=size)},
        **{"A": [[0]], "C": [[0]], "D": [[f"w[{j}]" for j in range(size)]]},
        noise=dt.Noise(variance),
        initial=dt.Initial(),
    )
    d = random.normal(size=(samples, size)) @ (np.eye(size) + 0.5 * np.eye(size, k=1))
    z = d @ random.normal(size=size) + np.sqrt(variance) * random.normal(size=samples)
    covariance = np.linalg.inv(np.eye(size) + d.T @ d / variance)
    case = dt.Case(system, dt.Time(1, update_every=10), dt.Inference(**inference))
    posterior = dt.fit(case, dt.Log(np.arange(samples), z, None, d)).posterior
    return posterior, covariance @ d.T @ z / variance, np.sqrt(np.diagonal(covariance)), d, z


def test_mixes_in_twenty_dimensions():
    posterior, mean, std, d, z = regression(20, 0.05, 60, particles=3000)
    assert np.abs((posterior.mean - mean) / std).max() < 0.15
    np.testing.assert_allclose(posterior.std, std, rtol=0.1)
    evidence = stats.multivariate_normal(np.zeros(60), d @ d.T + 0.05 * np.eye(60)).logpdf(z)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.6)


def test_tempering_reaches_a_posterior_a_million_times_narrower():
    posterior, mean, std, *_ = regression(2, 1e-12, 11, particles=1000)
    assert np.abs((posterior.mean - mean) / std).max() < 0.2
    np.testing.assert_allclose(posterior.std, std, rtol=0.15)


@pytest.mark.parametrize("particles", [1, 2, 3, 9])
def test_very_few_particles_give_finite_answers(particles):
    posterior = regression(3, 1e-4, 30, particles=particles)[0]
    assert np.isfinite([*posterior.mean, *posterior.std, posterior.log_evidence]).all()


def test_moves_recover_from_a_collapse_to_one_particle():
    def evaluate(points):
        return np.array([np.zeros(len(points)), -0.5 * (((points - 1) / 0.01) ** 2).sum(axis=1)])

    start, random = np.full((1000, 3), 1.01), np.random.default_rng(0)
    options = {"temperature": 1.0, "step_size": 1.0, "max_sweeps": 40, "random": random}
    target = Target(scalar_case(dt.Normal(0, 1, size=3), A="rate[0]").model, Ranks())
    positions, *_ = move(start, evaluate(start), evaluate, target=target, **options)
    np.testing.assert_allclose(positions.std(axis=0), 0.01, rtol=0.15)
    np.testing.assert_allclose(positions.mean(axis=0), 1, atol=0.003)


@pytest.mark.parametrize("every", [1, 7, 1000, "auto"])
def test_closed_loop_posterior_matches_a_grid_on_any_schedule(every):
    case = dt.load_case(
        "oscillator-unstable", {"time.update_every": every, "inference.particles": 3000}
    )
    result, grid = dt.run(case), np.linspace(-1, 1, 4001)
    mean, std, evidence = grid_posterior(
        grid, case.model.log_likelihood(grid, result.log.z, result.log.u)
    )
    assert result.posterior.mean[0] == pytest.approx(mean, abs=0.1 * std)
    assert result.posterior.std[0] == pytest.approx(std, rel=0.1)
    assert result.posterior.log_evidence == pytest.approx(evidence, abs=0.2)


def test_the_estimate_sits_on_a_mode_when_the_mean_does_not():
    system = dt.matrix_system(
        parameters={"a": dt.Uniform(-2, 2)},
        A=[["-a*a"]],
        C=[[1]],
        noise=dt.Noise(1e-3),
        initial=dt.Initial(1),
    )
    time = 0.1 * np.arange(30)
    posterior = dt.fit(dt.Case(system), dt.Log(time, np.exp(-time), None)).posterior
    assert abs(posterior.mean[0]) < 0.3
    assert abs(posterior.estimate[0]) == pytest.approx(1, abs=0.02)


def test_bounded_memory_stays_close_to_the_exact_posterior():
    case = scalar_case(dt.Uniform(-1, 1), 0.5, end=100, inference=dt.Inference(1500, memory=100))
    twin, plant, z, u = case.twin(), case.simulated_plant(), [], []
    for _ in range(1001):
        z.append(plant.measure())
        u.append(twin.step(z[-1]))
        plant.advance(u[-1])
    grid = np.linspace(-1, 1, 4001)
    mean, std, evidence = grid_posterior(grid, case.model.log_likelihood(grid, z, u))
    assert len(twin.snapshot()["learner"]["history"]["z"]) <= 105
    assert twin.posterior.mean[0] == pytest.approx(mean, abs=0.5 * std)
    assert twin.posterior.std[0] == pytest.approx(std, rel=0.25)
    assert twin.posterior.log_evidence == pytest.approx(evidence, abs=1)


def test_data_that_no_particle_explains_are_an_error():
    case = scalar_case(dt.Uniform(1e4, 2e4), 1e4)
    with pytest.raises(dt.NumericalError, match="No particle"):
        dt.fit(case, dt.Log(np.arange(5.0), np.ones(5), np.ones(5)))

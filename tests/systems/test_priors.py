import numpy as np
import pytest
from scipy import stats

import dtwin_pde as dt
from dtwin_pde.systems.parameters import Parameters


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (dt.Uniform(-1, 3), stats.uniform(-1, 4)),
        (dt.Normal(2, 0.5), stats.norm(2, 0.5)),
        (dt.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
        (dt.LogUniform(0.1, 10), stats.loguniform(0.1, 10)),
    ],
)
def test_matches_scipy(prior, law):
    latent, parameters = np.linspace(-3, 3, 7)[:, None], Parameters({"a": prior})
    values = parameters.from_latent(latent)
    np.testing.assert_allclose(values, law.ppf(stats.norm.cdf(latent)), atol=1e-12)
    assert parameters.expectation() == pytest.approx([law.mean()])
    assert np.ptp(parameters.log_density(values) - law.logpdf(values[:, 0])) < 1e-12


def test_order_vectors_and_known_values():
    parameters = Parameters({"b": dt.Normal([1, 2], 1, size=2), "known": 4, "a": dt.Uniform(0, 1)})
    assert parameters.names == ("b[0]", "b[1]", "a")
    assert parameters.vector({"a": 0.1, "b": [7, 8]}).tolist() == [7, 8, 0.1]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: dt.Uniform(1, 1), "below high"),
        (lambda: dt.Normal(0, 0), "above 0"),
        (lambda: dt.LogUniform(0, 1), "above 0"),
        (lambda: dt.Normal([1, 2], 1), "size = 2"),
        (lambda: dt.Normal(0, 1, size=10**9), "limit"),
        (lambda: dt.Uniform(0, float("inf")), "finite"),
    ],
)
def test_refusals(build, cause):
    with pytest.raises(dt.InputError, match=cause):
        build()


@pytest.mark.parametrize(
    "prior", [dt.Uniform(-1, 3), dt.LogUniform(0.1, 7), dt.Normal(2, 3), dt.LogNormal(1, 0.5)]
)
def test_the_latent_map_has_its_inverse_and_its_slope(prior):
    latent = np.linspace(-3, 3, 13)[:, None]
    np.testing.assert_allclose(prior.to_latent(prior.from_latent(latent)), latent, atol=1e-10)
    slopes = (prior.from_latent(latent + 1e-5) - prior.from_latent(latent - 1e-5)) / 2e-5
    np.testing.assert_allclose(np.exp(prior.log_slopes(latent)), slopes, rtol=1e-6)

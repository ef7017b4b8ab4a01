from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import demandzoo as dz
from demandzoo.kernels.normal import log_mass, normal_logpdf


class Days(NamedTuple):
    log_price: np.ndarray
    log_sales: np.ndarray
    sold_out: np.ndarray


def stockouts(data):
    level = numpyro.sample("level", dist.Normal(0, 10))
    elasticity = numpyro.sample("price_elasticity", dist.Normal(0, 2))
    sd = numpyro.sample("noise_sd", dist.HalfNormal(1))
    mean = level + elasticity * data.log_price
    at_least = log_mass((data.log_sales - mean) / sd, jnp.inf)
    exactly = normal_logpdf(data.log_sales, mean, sd)
    numpyro.factor("sales", jnp.where(data.sold_out, at_least, exactly).sum())


class Stockouts(dz.Model):
    name = "stockouts"
    default_program = staticmethod(stockouts)

    def __init__(self, price, sales, stock, priors=None):
        super().__init__(Days(np.log(price), np.log(sales), sales >= stock), priors=priors)


rng = np.random.default_rng(0)
price = rng.uniform(1, 3, 400)
demand = 50 * price**-1.5 * rng.lognormal(0, 0.3, 400)
fit = dz.fit(Stockouts(price, np.minimum(demand, 25), stock=25))

estimate = fit.summary().loc["price_elasticity"]
assert fit.converged and abs(estimate["mean"] + 1.5) < 4 * estimate["sd"]

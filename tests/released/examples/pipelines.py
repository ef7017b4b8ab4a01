import jax
from numpyro.infer import MCMC, Predictive

import demandzoo as dz

model = dz.simulate("two-block", seed=0).model
key = jax.random.key(0)

# A NumPyro kernel: "auto", "nuts" or "gibbs". It finds its own starting values.
mcmc = MCMC(model.kernel("auto"), num_warmup=100, num_samples=500, progress_bar=False)
mcmc.run(key, model.data)

# The program is a plain NumPyro function of `model.data`, a pytree of arrays.
blank = model.data._replace(quantity=None)
replicated = Predictive(model.program, mcmc.get_samples())(key, blank)["quantity"]

# An unconstrained log density, close to a standard normal, for optax or BlackJAX.
logp, start = model.log_density()
gradient = jax.jit(jax.grad(logp))(start)
values = logp.constrain(start)

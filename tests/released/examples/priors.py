import numpyro.distributions as dist

import demandzoo as dz

bills = dz.simulate("two-block", seed=0)
tables = bills.households, bills.tariffs

# 1. By site name. An unknown name is an error that lists the sites.
dz.BlockRate(*tables, priors={"price_elasticity": dist.Normal(-0.4, 0.2)})

# 2. The paper's priors. Unlike the defaults, they depend on the units of the data.
dz.BlockRate(*tables, priors="paper")

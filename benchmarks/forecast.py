"""Fit the 1989 cars, and forecast the shares of 1990 beside a plain logit."""

import pandas as pd

import demandzoo as dz
from benchmarks.peers import car_tables, cars
from demandzoo.models.market.replicate import forecast_errors

products, agents = car_tables()
later = products.query("market_ids == 1990")
one_year = {"where": "market_ids == 1989", "costs": "log(hpwt) + air + log(mpg) + log(space)"}
# The logit has no random tastes and no incomes. Its market is the same potential consumers.
logit = {"characteristics": "hpwt + air + mpd + space", "price": "linear", **one_year}
fits = {
    "random coefficients": dz.fit(cars(**one_year)),
    "plain logit": dz.fit(dz.Market(products, **logit)),
}
rows = {
    name: forecast_errors(
        fit.predict(later, agents if "agents" in fit.model.tables else None),
        later["shares"].to_numpy(),
    )
    | {"converged": fit.converged}
    for name, fit in fits.items()
}
print(pd.DataFrame(rows).to_string())

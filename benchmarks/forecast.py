"""Fit the 1989 cars, and forecast the shares of 1990 beside a plain logit."""

import numpy as np
import pandas as pd

import demandzoo as dz
from benchmarks.peers import car_tables, cars
from demandzoo.models.answers.results import intervals
from demandzoo.models.market.replicate import forecast_errors


def plain_logit(fitted: pd.DataFrame, later: pd.DataFrame, draws: int = 4000) -> pd.DataFrame:
    """Predictive shares from a regression of log odds on price and characteristics."""
    terms = ["one", "prices", "hpwt", "air", "mpd", "space"]
    x, new = (table.assign(one=1.0)[terms].to_numpy() for table in (fitted, later))
    y = np.log(fitted["shares"] / (1 - fitted["shares"].sum()))
    rng = np.random.default_rng(0)
    best, [squares], *_ = np.linalg.lstsq(x, y, rcond=None)
    sd = np.sqrt(squares / rng.chisquare(len(x) - len(terms), (draws, 1)))
    effects = best + sd * rng.multivariate_normal(0 * best, np.linalg.inv(x.T @ x), draws)
    odds = np.exp(effects @ new.T + sd * rng.normal(size=(draws, len(new))))
    return intervals(odds / (1 + odds.sum(1, keepdims=True)))


def main() -> None:
    products, agents = car_tables()
    fitted, later = (products[products["market_ids"] == year] for year in (1989, 1990))
    fit = dz.fit(cars(where="market_ids == 1989", costs="log(hpwt) + air + log(mpg) + log(space)"))
    forecasts = {"demandzoo": fit.predict(later, agents), "plain logit": plain_logit(fitted, later)}
    errors = {name: forecast_errors(x, later["shares"].to_numpy()) for name, x in forecasts.items()}
    print(f"{pd.DataFrame(errors).to_string()}\nConverged: {fit.converged}")


if __name__ == "__main__":
    main()

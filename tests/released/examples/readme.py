import demandzoo as dz

bills = dz.simulate("tokyo", seed=0)
model = dz.BlockRate(bills.households, bills.tariffs, covariates="members + rooms + floor")
fit = dz.fit(model, seed=0)
print(fit)  # estimates, convergence and warnings
print(fit.counterfactual(uniform_price=0.25, fixed=3.5))

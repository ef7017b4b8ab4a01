import demandzoo as dz

bills = dz.simulate("two-block", seed=0)
fit = dz.fit(bills.model)
fit.elasticities()
fit.predict(bills.households.head())
fit.predictive_check()

dearer = bills.tariffs.assign(price=bills.tariffs["price"] * 1.1)
result = fit.counterfactual(tariffs=dearer)
result.total, result.by_household

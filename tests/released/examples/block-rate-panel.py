import demandzoo as dz

bills = dz.simulate("utility-panel", households=30)
tables = bills.households, bills.tariffs
panel = dz.fit(dz.BlockRatePanel(*tables, covariates="summer"))
pooled = dz.fit(dz.BlockRate(*tables, covariates="summer"))
panel.household_effects()
dz.compare({"panel": panel, "pooled": pooled})

import demandzoo as dz

tables = dz.simulate("many-goods", goods=3, households=25)
priors = {"centred_alpha": "Normal(0.33, 0.1)", "centred_beta": "Normal(0.2, 0.05)"}
result = dz.calibrate(dz.Translog(**tables.tables, **tables.options, priors=priors))
print(result)

import demandzoo as dz

survey = dz.simulate("many-goods", goods=3, households=500).households
model = dz.Translog(survey, shares="s1,s2,s3", prices="p1,p2,p3", budget="budget")
fit = dz.fit(model)
fit.elasticities().loc["marshallian"]
fit.counterfactual(tax={"s1": 0.1}).total

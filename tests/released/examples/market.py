import demandzoo as dz

tables = dz.simulate("many-markets", markets=10)
model = dz.Market(
    tables.products,
    tables.agents,
    characteristics="x1 + x2",
    random="0 + x1",
    costs="x1 + w",
    price="over-income",
)
fit = dz.fit(model)
fit.markups(markets=[1])
fit.counterfactual(merge=[1, 2], markets=[1]).by_product.loc["price_change"]

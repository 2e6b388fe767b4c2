"""Did the forward-looking Phillips curve break? Lags predict future inflation poorly, which the tests allow for."""

import gelkit as gk

macro = gk.datasets.load("us_macro")[1:]
formula = "infl ~ [lag(infl, -1) + unemp ~ lag(infl, 1) + lag(infl, 2) + lag(unemp, 1) + lag(unemp, 2)]"
model = gk.Model.from_formula(formula, macro, bounds=([-5, -0.5, -1], [5, 1.5, 1]))
print(gk.weak_id_scan(model, "et", date=["1973Q3", "1979Q3", "1983Q4"]).summary())

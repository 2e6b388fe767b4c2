"""Did the volatility of US output growth change? The moments of McConnell and Perez-Quiros (2000), at every date.

python examples/great_moderation.py [PICTURE.png]
"""

import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd

import gelkit as gk

growth = 400 * np.log(gk.datasets.load("us_macro")["realgdp"]).diff()  # percent a year
frame = pd.DataFrame({"growth": growth, "lag": growth.shift()}).dropna()


def moments(theta, d):
    shock = d["growth"] - theta["constant"] - theta["persistence"] * d["lag"]
    size = (jnp.pi / 2) ** 0.5 * jnp.abs(shock)  # whose mean is a normal shock's standard deviation
    return jnp.stack([shock, shock * d["lag"], size - theta["volatility"]], axis=1)


model = gk.Model(moments, frame, start={"constant": 2.0, "persistence": 0.3, "volatility": 3.0})
scan = gk.break_scan(model, "twostep", changing="volatility")
print(scan.summary())

picture = sys.argv[1] if len(sys.argv) > 1 else "great_moderation.png"
scan.plot().savefig(picture)
print(f"\nThe plot is in {picture}.")

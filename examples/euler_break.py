"""Did the consumption Euler equation break? US data, exponential tilting, every date tested.

python examples/euler_break.py [PICTURE.png]
"""

import sys

import jax.numpy as jnp
import pandas as pd

import gelkit as gk

macro = gk.datasets.load("us_macro")
consumption = macro["realcons"] / macro["pop"]
growth = consumption / consumption.shift()
ret = (1 + macro["tbilrate"].shift() / 400) * macro["cpi"].shift() / macro["cpi"]
frame = pd.DataFrame({"growth": growth, "ret": ret, "growth_lag": growth.shift(), "ret_lag": ret.shift()}).dropna()


def euler(theta, d):
    error = theta["beta"] * d["ret"] * d["growth"] ** -theta["gamma"] - 1
    return error[:, None] * jnp.stack([jnp.ones_like(error), d["growth_lag"], d["ret_lag"]], axis=1)


model = gk.Model(euler, frame, start={"beta": 1.0, "gamma": 1.0})
scan = gk.break_scan(model, "et", smooth=1)
print(scan.summary())

picture = sys.argv[1] if len(sys.argv) > 1 else "euler_break.png"
scan.plot().savefig(picture)
print(f"\nThe plot is in {picture}.")

"""The papers' data augmentation in JAGS, with a chain on each of two cores.

python jags_augmented.py voles|dippers|stopover PATH DRAWS OUT.npz
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import studies

VOLES = """model {
  share ~ dunif(0, 1)
  for (j in 1:4) { capture[j] ~ dnorm(0, 0.16) }
  centre ~ dnorm(0, 0.16)
  spread ~ dlnorm(0, 1)
  for (i in 1:M) {
    real[i] ~ dbern(share)
    mass[i] ~ dnorm(centre, pow(spread, -2))
    for (t in 1:T) {
      logit(p[i, t]) <- capture[1] + capture[2] * before[i, t] + capture[3] * previous[i, t] + capture[4] * mass[i]
      y[i, t] ~ dbern(real[i] * p[i, t])
    }
  }
  N <- sum(real)
}"""
DIPPERS = """model {
  share ~ dunif(0, 1)
  survival ~ dunif(0, 1)
  capture ~ dunif(0, 1)
  arrival ~ ddirch(rep(1, T))
  for (i in 1:M) {
    real[i] ~ dbern(share)
    came[i] ~ dcat(arrival)
    stays[i] ~ dnegbin(1 - survival, 1)
    for (t in 1:T) { y[i, t] ~ dbern(real[i] * (t >= came[i]) * (t <= came[i] + stays[i]) * capture) }
  }
  N <- sum(real)
}"""
STOPOVER = """model {
  share ~ dunif(0, 1)
  for (j in 1:4) { capture[j] ~ dnorm(0, 0.01) }
  for (j in 1:3) { arrival[j] ~ dnorm(0, 0.01) }
  for (j in 1:2) { survival[j] ~ dnorm(0, 0.01) }
  for (j in 1:3) { precision[j] ~ dgamma(2.1, 1.1) }
  for (j in 1:2) { level[j] ~ dnorm(0, 0.01) }
  for (k in 1:20) { spline[k] ~ dnorm(0, precision[1]) }
  rate ~ dunif(0.01, 5)
  step_precision <- 2 * rate * precision[2] / (1 - exp(-2 * rate))
  for (t in 1:T) {
    weight[t] <- exp(inprod(weather[t, ], arrival))
    logit(p[t]) <- capture[1] + inprod(weather[t, ], capture[2:4]) + inprod(basis[t, ], spline)
  }
  for (i in 1:M) {
    real[i] ~ dbern(share)
    came[i] ~ dcat(weight)
    x[i, 1] ~ dnorm(level[1], precision[3])
    here[i, 1] <- came[i] == 1
    for (t in 2:T) {
      x[i, t] ~ dnorm(level[2] + exp(-rate) * (x[i, t - 1] - level[2]), step_precision)
      goes_on[i, t] ~ dbern(ilogit(survival[1] + survival[2] * x[i, t - 1]))
      here[i, t] <- (came[i] == t) + here[i, t - 1] * goes_on[i, t]
    }
    for (t in 1:T) { y[i, t] ~ dbern(real[i] * here[i, t] * p[t]) }
  }
  N <- sum(real)
}"""


def augmented(array, rows, fill):
    return np.concatenate([array, np.full((rows - len(array), *array.shape[1:]), fill)])


def voles(path):
    caught, mass = studies.voles(path)
    y = augmented(caught, 150, 0)
    previous = np.pad(y, ((0, 0), (1, 0)))[:, :-1]
    data = {"y": y, "previous": previous, "before": previous.cumsum(1) > 0, "mass": augmented(mass, 150, np.nan)}
    return VOLES, data, {}, ["capture", "centre", "spread"]


def dippers(path):
    y = augmented(studies.dippers(path), 400, 0)
    first, last = studies.first_and_last(y)
    return DIPPERS, {"y": y}, {"came": first + 1, "stays": last - first}, ["survival", "capture", "arrival"]


def stopover(folder):
    measured, weather, basis = studies.stopover(folder)
    x = augmented(measured - np.nanmean(measured), int(1.45 * len(measured)), np.nan)
    goes_on = np.ones_like(x)
    goes_on[:, 0] = np.nan
    data = {"y": ~np.isnan(x), "x": x, "weather": weather, "basis": basis}
    start = {"came": data["y"].argmax(1) + 1, "goes_on": goes_on}
    return STOPOVER, data, start, ["capture", "arrival", "survival", "precision", "level", "rate"]


def as_r(arrays):
    def written(array):
        numbers = ", ".join("NA" if np.isnan(x) else f"{x:.10g}" for x in array.ravel(order="F"))
        return f"structure(c({numbers}), .Dim = c{array.shape})" if array.ndim == 2 else f"c({numbers})"

    return "".join(f'"{name}" <- {written(np.asarray(array, float))}\n' for name, array in arrays.items())


study, path, draws, out = sys.argv[1:]
model, data, start, reported = {"voles": voles, "dippers": dippers, "stopover": stopover}[study](path)
rows, occasions = data["y"].shape
with tempfile.TemporaryDirectory() as folder:
    Path(folder, "model").write_text(model)
    Path(folder, "data").write_text(as_r(data | {"M": rows, "T": occasions}))
    chains = []
    for chain in (1, 2):
        seed = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {chain}\n'
        Path(folder, f"start{chain}").write_text(as_r(start | {"real": np.ones(rows)}) + seed)
        lines = ['model in "model"', 'data in "data"', "compile", f'parameters in "start{chain}"', "initialize"]
        lines += ["update 1000", *(f"monitor {name}" for name in ["N", *reported]), f"update {draws}"]
        Path(folder, f"script{chain}").write_text("\n".join([*lines, f'coda *, stem("out{chain}")', ""]))
        chains.append(subprocess.Popen(["jags", f"script{chain}"], cwd=folder, stdout=subprocess.DEVNULL))
    if {chain.wait() for chain in chains} != {0}:
        sys.exit("JAGS failed.")
    coda = [pd.read_csv(Path(folder, f"out{chain}chain1.txt"), sep=r"\s+", header=None)[1] for chain in (1, 2)]
    found = np.reshape(coda, (2, -1, int(draws))).transpose(0, 2, 1)
    np.savez(out, N=found[..., 0], others=found[..., 1:])

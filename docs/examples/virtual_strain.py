# %% [markdown]
# # An unknown load, and strain where there is no gauge
# Two sensors on a known frame give the gusts on its roof, and the fatigue of its first storey.

# %%
import matplotlib.pyplot as plt
import numpy as np

import bayesdyn as bd

gauge = {"strain": bd.Strain({"f1": 0.3}, noise=0.0)}  # the strain for each metre of drift
sensors = {"x": bd.Displacement("f3", noise=2e-4), "a": bd.Acceleration("f2", noise=5e-3)}
frame = bd.shear_frame(3, mass=1e3, stiffness=1e6, damping=2e3)
gusts = bd.Force("f3", unknown=bd.Matern(sd=1e3, length=0.3))
real = bd.Model(frame, {"wind": gusts}, sensors | gauge)
truth = bd.simulate(real, bd.record(time=np.arange(0, 10, 0.01)), noise=True, seed=0)

# %%
model = bd.Model(frame, {"wind": bd.Force("f3", unknown=bd.Matern())}, sensors)
fit = bd.infer(model, truth[["x", "a"]], bd.KF())
print(fit.fatigue(gauge))

# %%
figure, grid = plt.subplots(2, sharex=True, figsize=(8, 4), layout="constrained")
for axes, name, bands in zip(grid, ("wind", "strain"), (fit.inputs, fit.sense(gauge)), strict=True):
    axes.fill_between(truth["time"], bands.lower[name], bands.upper[name], alpha=0.4, label="95 %")
    axes.plot(truth["time"], truth[name], "k", lw=0.7, label="true")
    axes.set_ylabel(name)
axes.set_xlabel("time (s)")
grid[0].legend(ncols=2)

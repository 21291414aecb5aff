# %% [markdown]
# # A shake-table test, from files to a report
# Two loggers recorded a two-storey frame. The first cell stands in for the laboratory.

# %%
import numpy as np

import bayesdyn as bd

sensors = {"a1": bd.Acceleration("f1", noise=0.03), "a2": bd.Acceleration("f2", noise=0.03)}
specimen = bd.Model(bd.shear_frame(2, 1.0, [400, 300], 0.6), {"table": bd.GroundMotion()}, sensors)
time = 0.01 * np.arange(1500)
test = bd.simulate(specimen, bd.record(time=time, table=np.sin(1.4 * time**2)), noise=True, seed=0)
(test[["table"]] / 9.80665).to_pandas().add_suffix(" (g)").to_csv("table.csv")
test[["a1", "a2"]].to_pandas().add_suffix(" (m/s^2)").to_csv("floors.csv")

# %%
record = bd.merge([bd.read(name, units="SI") for name in ("table.csv", "floors.csv")])
model = bd.Model(
    bd.shear_frame(2, mass=1.0, stiffness="k{}", damping="c"),
    inputs={"table": bd.GroundMotion()},
    sensors={"a1": bd.Acceleration("f1"), "a2": bd.Acceleration("f2")},
    parameters={
        "k1": bd.LogNormal(350, 0.3),
        "k2": bd.LogNormal(350, 0.3),
        "c": bd.LogNormal(0.5, 0.7),
    },
)
fit = bd.infer(model, record)
print(fit)

# %%
fit.report("report.html")
figure = fit.plot_fit()

# %% [markdown]
# # A yielding frame
# One accelerometer on a portal gives its stiffness, its yield moment, and its hinges' loops.

# %%
import networkx as nx
import numpy as np

import bayesdyn as bd

g = nx.Graph()
g.add_node("A", position=(0, 0), support="fixed")
g.add_node("B", position=(0, 3.5), mass=4e4)
g.add_node("C", position=(6, 3.5), mass=4e4)
g.add_node("D", position=(6, 0), support="fixed")
hinge = bd.Bilinear(1.5e9, "My", 0.02)
g.add_edge("A", "B", name="left", element=bd.Beam(3e9, "EI", hinges={"A": hinge}))
g.add_edge("B", "C", name="beam", element=bd.Beam(3e9, "EI", hinges={"B": hinge}))
g.add_edge("C", "D", name="right", element=bd.Beam(3e9, "EI", hinges={"D": hinge}))
model = bd.Model(
    g,
    inputs={"ag": bd.GroundMotion(direction="x")},
    sensors={"a": bd.Acceleration("B", noise=0.05)},
    parameters={"EI": bd.LogNormal(1.2e8, 0.2), "My": bd.LogNormal(3.5e5, 0.2)},
    damping=bd.Rayleigh(0.3, 0.001, hinges=False),
)
time = 0.02 * np.arange(250)
shaking = bd.record(time=time, ag=4 * np.sin(3 * time**2))
record = bd.simulate(model, shaking, {"EI": 1e8, "My": 3e5}, noise=True, seed=0)

# %%
fit = bd.infer(model, record, initial="rest")
print(fit)
figure = fit.plot_hysteresis()

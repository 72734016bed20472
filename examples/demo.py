"""From a typed pgf to closed forms, a compiled evaluator, and its answers."""

import numpy as np

import gpsq

model = gpsq.Model("exp(c*(z1*z2 - 1))/(1 + a*(1 - z1) + b*(1 - z2))", fixed={"mu1": 1, "mu2": 1})
print(f"Arrivals: A(z1, z2) = {model.pgf}\n")
print(f"The first correction to strict priority:\n{gpsq.derive(model).closed_form(2, 1)}\n")

print("Generating and compiling an evaluator. Next time it comes from the cache.", flush=True)
system = gpsq.build(model, order=8)(a=0.4, b=0.2, c=0.1)
beta = np.linspace(0, 1, 6)
mean = system.mean(beta)
print(
    f"\nMean queue lengths at load {system.load:.2f}:\n beta   queue 1   queue 2    error  method"
)
for row in zip(beta, *mean.value, mean.error.max(axis=0), mean.method, strict=True):
    print("{:5.1f} {:9.6f} {:9.6f}  {:.1e}  {}".format(*row))

best = system.optimize("d**2", gamma=0.7)
print(f"\nFor squared delays and gamma = 0.7, the best beta is {best.beta:.4f}.")
print("As scheduler weights that is {}:{}.".format(*best.weights))

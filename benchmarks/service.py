"""Mean delays with Erlang and with fixed sizes, against a simulation that reaches 2%."""

import gpsq

from .timing import compare, race

LAWS = {"Erlang sizes": ("(1 + s/2)^-2", "(1 + s/3)^-3"), "fixed sizes": ("exp(-s)", "exp(-s)")}


def main() -> None:
    for name, service in LAWS.items():
        model = gpsq.Model("a*(z1 - 1) + b*(z2 - 1)", time="continuous", service=service)
        system = gpsq.build(model)(a=0.3, b=0.5)
        slow, fast = race(
            lambda system=system: system.mean(0.4, "delay", "simulation"),
            lambda system=system: system.mean(0.4, "delay"),
            rounds=3,
        )
        compare(f"{name}: simulation / projection", slow, fast)

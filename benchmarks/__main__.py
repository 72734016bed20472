import os
import sys
from importlib import import_module

NAMES = ("kernel", "exact", "weights", "tools", "accuracy")

if __name__ == "__main__":
    # Every figure is for one thread. This must be set before NumPy loads.
    os.environ.update(GPSQ_THREADS="1", OPENBLAS_NUM_THREADS="1", GPSQ_PROGRESS="0")
    for name in sys.argv[1:] or NAMES:
        if name not in NAMES:
            sys.exit(f"no benchmark {name!r}; there are {', '.join(NAMES)}")
        print(f"\n== {name} ==", flush=True)
        import_module(f"benchmarks.{name}").main()

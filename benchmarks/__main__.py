import os
import sys
from importlib import import_module
from itertools import takewhile

NAMES = (
    "kernel",
    "product",
    "exact",
    "bursts",
    "weights",
    "delays",
    "classes",
    "priorities",
    "service",
    "class_weights",
    "gradients",
    "buffers",
    "replay",
    "htb",
    "captures",
    "tools",
    "accuracy",
)

if __name__ == "__main__":
    # Every figure is for one thread. This must be set before NumPy loads.
    os.environ.update(GPSQ_THREADS="1", OPENBLAS_NUM_THREADS="1", GPSQ_PROGRESS="0")
    names = list(takewhile(lambda word: not word.startswith("-"), sys.argv[1:]))
    options = sys.argv[1 + len(names) :]
    if options and names != ["accuracy"]:
        sys.exit("only accuracy takes options: see python -m benchmarks accuracy --help")
    for name in names or NAMES:
        if name not in NAMES:
            sys.exit(f"no benchmark {name!r}; there are {', '.join(NAMES)}")
        print(f"\n== {name} ==", flush=True)
        import_module(f"benchmarks.{name}").main(*([options] if options else []))

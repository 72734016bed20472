"""A script that runs Cython on the files named on its input, side by side, into a folder.

Cython spends most of a second on its first file, whatever that holds. This process spends it on a
sample while the source is still being derived, and then forks, which cythonize's pool cannot do.
"""

import gc
import json
import os
import sys
from pathlib import Path

SAMPLE = """
import os
from cpython.pycapsule cimport PyCapsule_New
cdef double complex square(double complex x) noexcept nogil:
    return x * x
SQUARE = PyCapsule_New(<void *> square, b"", NULL) if os.environ.get("") != "" else None
"""


def failed(source: str, folder: str) -> bool:
    from Cython.Compiler import Main

    c_file = str(Path(folder, f"{Path(source).stem}.c"))
    return bool(Main.compile(source, output_file=c_file, language_level=3).num_errors)  # type: ignore[no-untyped-call]


def main(folder: str) -> bool:
    gc.disable()  # it would take a third of Cython's time on long programs
    sample = Path(folder, "gpsq_sample.pyx")
    sample.write_text(SAMPLE)
    failed(str(sample), folder)
    children = []
    for source in json.loads(sys.stdin.read() or "[]"):
        if not (child := os.fork()):
            return failed(source, folder)
        children.append(child)
    statuses = [os.waitpid(child, 0)[1] for child in children]
    return any(statuses)


if __name__ == "__main__":
    status = main(sys.argv[1])
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)  # freeing the syntax trees would take a while

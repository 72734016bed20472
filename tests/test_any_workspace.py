"""The projection under the sanitizers, from several threads, short of memory and of budget."""

import numpy as np

from .support import DATA, ROOT, run


def test_the_projection_is_honest_in_any_workspace(tmp_path):
    flags = ["-std=c99", "-pthread", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    program = tmp_path / "ask"
    run("cc", *flags, "-I", ROOT / "gpsq/native", DATA / "any_workspace.c", "-lm", "-o", program)
    found = run(program, ASAN_OPTIONS="detect_leaks=0")
    answered, unanswered, wrong = np.loadtxt(found.stdout.splitlines()).T
    assert not wrong.any(), found.stderr
    assert min(*answered, *unanswered) > 100

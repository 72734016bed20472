from ...runtime.results import Array

def sweep(
    inverses: Array, which: Array, served: Array, a: Array, c: Array, state: Array
) -> None: ...

import signal

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def isolated_environment(tmp_path_factory):
    # A shell starts its background jobs deaf to Ctrl-C, which some tests press.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GPSQ_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("GPSQ_PROGRESS", "0")
        patch.setenv("MPLBACKEND", "agg")
        yield

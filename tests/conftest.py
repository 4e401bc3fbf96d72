import gc
import os
from pathlib import Path

import jax
import pytest

from nsbundle._runtime.compile import LIGHT, QUICK

# Tests inside an outer jit would take twice as long without the option that `minimize` itself uses.
# XLA aborts on an unknown flag, and later versions dropped this one.
if jax.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] = (
        f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"
    )
# Their time is all compiling. The examples and the smoke test run at the usual levels.
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=0"

QUICK.update(LIGHT)
gc.set_threshold(100_000)  # Tracing makes many objects, and pytest holds many more.

jax.config.update("jax_traceback_in_locations_limit", 0)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_configure(config):
    """A fault in the reader only costs a user evaluations, so no answer would show it."""
    config.addinivalue_line("filterwarnings", "error::nsbundle._reading.faults.ReaderFault")


@pytest.fixture(scope="session")
def data():
    """The folder of reference data, which the project may not redistribute."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("NSBUNDLE_DATA", beside))
    if not folder.is_dir():
        pytest.skip("no reference data: set NSBUNDLE_DATA to its folder")
    return folder

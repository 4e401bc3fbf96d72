"""A multistart and a sharded fit on several CPU devices; test_devices.py runs it.

python -m tests.on_devices DEVICES [PORT PROCESS]
"""

import json
import math
import re
import sys

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)

import numpy as np  # noqa: E402
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec  # noqa: E402

import nsbundle as nsb  # noqa: E402

from .test_multistart import DATA, STARTS, misfit, wells  # noqa: E402

result = nsb.multistart(wells, STARTS, devices=jax.devices())
# One process has explicit axes, as `jax.make_mesh` gives them, and two have automatic ones.
kind = AxisType.Auto if len(sys.argv) > 2 else AxisType.Explicit
mesh = Mesh(np.array(jax.devices()), ("rows",), axis_types=(kind,))
rows = NamedSharding(mesh, PartitionSpec("rows"))
data = tuple(jax.make_array_from_callback(a.shape, rows, a.__getitem__) for a in DATA)
if kind == AxisType.Explicit:
    fit, most_sent = nsb.minimize(misfit, np.zeros(5), data), None
else:
    program = jax.jit(lambda data: nsb.minimize(misfit, np.zeros(5), data)).lower(data).compile()
    shapes = re.findall(r"\[([\d,]+)\]\S* all-(?:gather|reduce|to-all)", program.as_text())
    fit, most_sent = program(data), max(math.prod(map(int, s.split(","))) for s in shapes)
answers = {
    "runs": result.runs.value,
    "index": result.index,
    "fit": fit.value,
    "success": fit.success,
    "most_sent": most_sent,
}
print(
    json.dumps(
        {"devices": jax.device_count()} | {k: np.asarray(v).tolist() for k, v in answers.items()}
    )
)

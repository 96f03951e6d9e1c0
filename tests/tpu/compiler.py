"""Compiles the named programs for a v5e, and prints the facts of each as a line of JSON.

libtpu asks a cloud's metadata address about its machine, so this runs only without a network.
"""

import json
import math
import os
import re
import socket
import sys
import time

# These are compiled as a user's would be. The least effort is four times as quick for the others.
FULL_EFFORT = {"fwht", "fit_ridge", "gaussian_kernel", "omp"}


def main(names):
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("Refusing to load libtpu outside `unshare -n`.")
    import jax  # which looks for libtpu
    import numpy as np
    from jax.experimental import topologies
    from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

    from tests.tpu.programs import PROGRAMS

    chips = topologies.get_topology_desc("v5e:2x2", "tpu").devices
    rows = NamedSharding(Mesh(np.array(chips), ("rows",)), PartitionSpec("rows"))
    for name in names:
        fn, *arguments = PROGRAMS[name]
        place = rows if name.endswith("sharded") else SingleDeviceSharding(chips[0])
        is_full = name in FULL_EFFORT or os.environ.get("JCS_FULL_EFFORT")
        options = {} if is_full else {"exec_time_optimization_effort": -1.0}
        start = time.process_time()
        try:
            shapes = jax.tree.map(
                lambda x, place=place: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place),
                arguments,
            )
            facts = describe(jax.jit(fn).lower(*shapes).compile(options))
        except Exception as error:
            facts = {"error": repr(error)[:2000]}
        print(
            json.dumps(facts | {"name": name, "seconds": time.process_time() - start}), flush=True
        )


def describe(program):
    text, memory = program.as_text(), program.memory_analysis()
    gathers = " ".join(re.findall(r"= (.*?) all-gather\S*\(", text))
    sizes = [math.prod(map(int, dims.split(","))) for dims in re.findall(r"\[([\d,]+)\]", gathers)]
    return {
        "temporaries": memory.temp_size_in_bytes,
        "bytes": memory.temp_size_in_bytes
        + memory.argument_size_in_bytes
        + memory.output_size_in_bytes,
        "flops": (program.cost_analysis() or {}).get("flops"),
        "loops": len(re.findall(r" while\(", text)),
        "kernels": text.count('custom_call_target="tpu_custom_call"'),
        "gathered": max(sizes, default=0),
    }


if __name__ == "__main__":
    main(sys.argv[1:])

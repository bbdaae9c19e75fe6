"""For tests/slurm.sh: the bytes that Open MPI's monitor saw between nodes, against those of plan.json."""

import json
import sys
from pathlib import Path

import h5py

nodes, tolerance = int(sys.argv[1]), float(sys.argv[2])
plan, result = json.loads(Path("plan.json").read_text()), h5py.File("result.h5").attrs
files, on_node = list(Path().glob("traffic.*.prof")), plan["ranks"] // nodes
assert len(files) == plan["ranks"] == result["ranks"] and result["complete"]
messages = [line.split() for file in files for line in file.read_text().splitlines() if line[:2] in ("E\t", "I\t")]
crossing = sum(int(size) for _, start, end, size, *_ in messages if int(start) // on_node != int(end) // on_node)
print(
    f"{result['method']} on the grid {result['grid']}: {crossing / 1e6:.0f} MB between nodes for {result['matvecs']} "
    f"products; plan said {plan['network_bytes'] / 1e6:.0f} MB for {plan['matvecs']} on {plan['grid']}"
)
assert result["grid"] == plan["grid"] and 1 / tolerance < crossing / plan["network_bytes"] < tolerance

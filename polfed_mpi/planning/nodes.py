"""The nodes that a job is planned for."""

import re
from dataclasses import dataclass

from ..errors import InputError

DEFAULT_NETWORK, DEFAULT_MEMORY_BANDWIDTH = "100Gbit/s", "200GB/s"
_BANDWIDTH = re.compile(r"\s*(\d{1,6}(?:\.\d*)?|\.\d+)\s*([MGT])(bit|B)(?:/s)?\s*", re.ASCII)
_LEAST_BANDWIDTH = 1e5


def parse_bandwidth(text: str) -> float:
    """Reads "100Gbit/s" or "200GB/s" as bytes a second. Units are powers of 1000, as on data sheets."""
    match = _BANDWIDTH.fullmatch(text)
    rate = float(match[1]) * 1000 ** (2 + "MGT".index(match[2])) / (8 if match[3] == "bit" else 1) if match else 0
    if rate < _LEAST_BANDWIDTH:
        raise InputError(f"cannot read {text!r} as a bandwidth of 1Mbit/s or more: write it like 100Gbit/s or 200GB/s")
    return rate


@dataclass(frozen=True)
class Nodes:
    """Equal nodes. Bandwidths are in bytes a second for one node; the network's holds each way."""

    count: int
    cores: int
    memory_bytes: int
    network_bandwidth: float = parse_bandwidth(DEFAULT_NETWORK)
    memory_bandwidth: float = parse_bandwidth(DEFAULT_MEMORY_BANDWIDTH)

    def share_out(self, ranks: int) -> list[int]:
        """The ranks on each node that gets any."""
        each, left_over = divmod(ranks, self.count)
        return [each + (node < left_over) for node in range(min(self.count, ranks))]

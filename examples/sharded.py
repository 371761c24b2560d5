"""A matrix whose rows are spread over processes: torchrun --nproc-per-node 2 examples/sharded.py"""

import argparse
import math
import os
import resource
import sys
import time
from unittest import mock

import torch
import torch.distributed as dist
from torch.distributed.tensor import DTensor, Shard, init_device_mesh

import torchamp


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000, help="a multiple of the ranks")
    parser.add_argument("--columns", type=int, default=20_000)
    args = parser.parse_args(arguments)

    device = "cuda" if torch.cuda.is_available() else "cpu"
    mesh = init_device_mesh(device, (int(os.environ["WORLD_SIZE"]),))
    rank, before = mesh.get_local_rank(), peak_megabytes()

    torch.manual_seed(0)  # the same signal on every rank
    x = (torch.randn(args.columns) * (torch.rand(args.columns) < 0.02)).to(device)
    torch.manual_seed(1 + rank)  # but rows of its own
    rows = torch.randn(args.rows // mesh.size(), args.columns, device=device)
    A, y = (DTensor.from_local(part, mesh, [Shard(0)]) for part in (rows, (rows @ x).sign()))

    start = time.perf_counter()
    solution = torchamp.recover(y, A)
    seconds, snr = time.perf_counter() - start, -20 * math.log10((solution.x - x / x.norm()).norm())

    def bytes_summed(iterations):
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as calls:
            torchamp.recover(y, A, tol=0, max_iterations=iterations)
        return sum(call.args[0].nbytes for call in calls.call_args_list)

    print(
        f"Rank {rank}: {snr:.1f} dB in {seconds:.1f} s. A takes {A.numel() * 4e-6:.0f} MB, and "
        f"this rank's peak rose by {peak_megabytes() - before:.0f} MB. An iteration exchanges "
        f"{bytes_summed(2) - bytes_summed(1):,} bytes."
    )
    dist.destroy_process_group()


if __name__ == "__main__":
    main()

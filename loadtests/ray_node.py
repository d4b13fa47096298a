"""One node of a Ray cluster on 127.0.0.1, which lives until its standard input closes.

`ray start --address` will not run a worker node on loopback, so this does what `ray.cluster_utils` does.
"""

import sys

from ray._private.node import Node
from ray._private.parameter import RayParams

from distcar.compute.ray_pools import without_api_server

if __name__ == "__main__":
    role, address = sys.argv[1:]
    head = role == "head"
    where = {"gcs_server_port": int(address.partition(":")[2])} if head else {"gcs_address": address}
    parameters = RayParams(
        num_cpus=0 if head else 1,
        object_store_memory=200_000_000,
        min_worker_port=0,
        max_worker_port=0,
        include_dashboard=False,
        include_log_monitor=False,
        no_monitor=True,
        **where,
    )
    with without_api_server():
        node = Node(parameters, head=head)
    print("started", flush=True)
    sys.stdin.read()

"""One node of a Ray cluster that lives until its standard input closes: ray_node.py ROLE HEAD:PORT OWN_ADDRESS

`ray start --address` will not run a worker node on loopback, so this does what `ray.cluster_utils` does.
"""

import sys

from ray._private import services
from ray._private.node import Node
from ray._private.parameter import RayParams

from distcar.compute.ray_pools import without_api_server

if __name__ == "__main__":
    role, address, own_address = sys.argv[1:]
    # Ray would otherwise look for the route to a public name server, to learn which address is its own.
    services.node_ip_address_from_perspective = lambda address=None: own_address
    head = role == "head"
    where = {"gcs_server_port": int(address.partition(":")[2])} if head else {"gcs_address": address}
    parameters = RayParams(
        node_ip_address=own_address,
        num_cpus=1 if role == "worker" else 0,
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

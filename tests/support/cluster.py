"""A Ray cluster of two nodes on loopback, run as a program.

It prints its address and token, loses its second node at a line of input, and ends when its input does.
"""

import os
import sys

from dercosim.coordinator.execution.ray_session import private_start

with private_start() as while_starting:
    os.environ.update(while_starting)
    from ray.cluster_utils import Cluster

    impatient = {"health_check_period_ms": 1000, "health_check_failure_threshold": 5}
    head = {"num_cpus": 1, "include_dashboard": False, "_system_config": impatient}
    cluster = Cluster(initialize_head=True, head_node_args=head)
    try:
        node = cluster.add_node(num_cpus=1)
        print("ready", cluster.address, os.environ["RAY_AUTH_TOKEN"], flush=True)
        for _ in sys.stdin:
            cluster.remove_node(node, allow_graceful=False)
            print("lost", flush=True)
    finally:
        cluster.shutdown()

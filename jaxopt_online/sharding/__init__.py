"""A linear problem laid out on a ring of devices. Its working form offers the primitives of a plain one."""

from jaxopt_online.sharding.grid import Grid
from jaxopt_online.sharding.matrix import SplitMatrix
from jaxopt_online.sharding.partitioning import shard, shard_local
from jaxopt_online.sharding.problem import ShardedProblem, SplitProblem, layout_need

__all__ = ["Grid", "ShardedProblem", "SplitMatrix", "SplitProblem", "layout_need", "shard", "shard_local"]

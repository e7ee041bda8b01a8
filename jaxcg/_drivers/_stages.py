"""`advance` and its parts as the drivers run them. Each is traced once for all objectives."""

from jaxcg._solver import _advance, _ending
from jaxcg._tracing._kernels import fused

advance = fused(_advance.advance)
judge = fused(_advance.judge)
conclude = fused(_advance.conclude)
decide = fused(_ending.decide)

"""Benchmarks. `python -m bench --help` lists them; docs/performance.md holds their figures."""

import os
import sys

# Our CPU kernels ask Linux for huge pages, so PyTorch is to do the same. It reads this at its first allocation.
if "torch" not in sys.modules:
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")

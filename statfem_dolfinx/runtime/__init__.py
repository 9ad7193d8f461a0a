"""The machine as the library sees it.

`memory` says how much memory a rank may plan for, `threads` keeps BLAS to one thread a rank,
`progress` draws progress bars and stops all ranks together on Ctrl-C, and `last` is a cache that
all ranks hit and miss together. Other packages import these names from here.
"""

from statfem_dolfinx.runtime.last import Last
from statfem_dolfinx.runtime.memory import memory_per_rank
from statfem_dolfinx.runtime.progress import Progress, progress_bar
from statfem_dolfinx.runtime.threads import single_threaded

__all__ = ["Last", "Progress", "memory_per_rank", "progress_bar", "single_threaded"]

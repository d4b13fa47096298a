"""Where work runs: threads, or Ray actor pools. The only package that imports Ray."""

from distcar.compute.backend import Backend, Shared
from distcar.compute.blas import one_blas_thread
from distcar.compute.context import Compute, Progress
from distcar.compute.threads import Inline, Threads

__all__ = ["Backend", "Compute", "Inline", "Progress", "Shared", "Threads", "one_blas_thread"]

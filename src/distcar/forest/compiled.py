"""How the kernels are compiled.

Numba's cache watches only the file that defines an `entry`. After editing a `step` in another file, delete this
package's `__pycache__`.
"""

from numba import njit

# Called from Python.
entry = njit(nogil=True, cache=True, error_model="numpy")

# Inlined into an entry. It allocates nothing, so it can do without the atomic reference counts on its arrays, which
# would cost more than the work in a small node.
step = njit(forceinline=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)

"""Reading tables, pedigrees and relationship matrices, and writing results. Does not import JAX."""

from vcjax.files.kernels import read_kernel, read_sparse_inverse
from vcjax.files.pedigree import read_pedigree
from vcjax.files.table import read_table

__all__ = ["read_kernel", "read_pedigree", "read_sparse_inverse", "read_table"]

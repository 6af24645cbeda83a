"""Variance components in linear mixed models, on JAX.

The public interface is what `__all__` lists. The modules inside the package are internal.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that `vcjax --help` and reading a file do not wait for JAX.
_EXPORTS = {
    "covariance.assemble": ("RandomTerm",),
    "covariance.structures": ("Structure",),
    "files.genotypes": ("Genotypes", "genomic_relationship"),
    "genetics.kernel": ("Kernel", "SparseInverse"),
    "genetics.pedigree": ("Pedigree",),
    "errors": (
        "ConvergenceWarning",
        "DataError",
        "FileError",
        "FormulaError",
        "IdentifiabilityError",
        "ModelError",
        "OptionError",
        "TooLargeError",
        "VcjaxError",
        "VcjaxWarning",
    ),
    "estimators.base": ("Estimate",),
    "files": ("read_kernel", "read_pedigree", "read_sparse_inverse", "read_table"),
    "estimators.quadratic.estimability": ("estimability",),
    "inference.comparison": ("likelihood_ratio_test",),
    "pure.density": ("log_density", "simulate"),
    "pure.effects": ("fixed_effects", "predict", "random_effects"),
    "pure.transform": ("constrain", "default_start", "log_jacobian", "unconstrain"),
    "api.compare": ("compare",),
    "api.many": ("fit_many",),
    "storage.archive": ("load",),
    "model": ("Model",),
    "pure.likelihood": ("estimate", "information", "loglik"),
    "api.fit": ("Fit",),
    "api.fitting": ("fit",),
    "samples": ("sample_data",),
    "status": ("Status",),
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'vcjax' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"vcjax.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

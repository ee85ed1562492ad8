"""The models. Each is the module of its name, with a subclass of `base.Model` bound to `MODEL`.

Modules load on first use, so that help text needs no NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from powderavg_cli.models.base import Model

MODELS = {
    "kappa": "transverse anisotropy 2 sqrt(ab) of a tensor (a, b, 0)",
    "powerlaw": "exponent and amplitude of the high-b tail",
    "cumulant": "low-b coefficients c1 to c3 and the tensor they imply",
    "tensor": "all three eigenvalues of one microscopic tensor",
    "axial": "one axisymmetric tensor (the spherical mean technique)",
    "triaxiality": "a test of whether that tensor is axisymmetric",
    "moments": "variances of any mixture of tensors, from several shapes",
    "sticktensor": "a stick plus a general tensor",
}
DEFAULT_MODELS = ("kappa", "powerlaw", "cumulant", "tensor")


def model_class(name: str) -> "type[Model]":
    return import_module(f"{__name__}.{name}").MODEL

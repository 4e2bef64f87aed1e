"""Matrix products that keep float32's precision, whatever the calling script has allowed.

After `torch.set_float32_matmul_precision("high")` a GPU multiplies in TF32, which has 10 bits of mantissa. That suits
neural networks, but not features, covariances or a Gaussian's (x − μ)² computed as x² − 2xμ + μ², whose terms cancel.
The setting is global, so changing it would disturb the script's other threads. The functions here multiply in float64
instead.
"""

import torch
from torch import Tensor


def product_dtype(tensor: Tensor) -> torch.dtype:
    """Return the dtype of `tensor`, or float64 if torch would round `tensor` to fewer bits in a matrix product."""
    library = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn}.get(tensor.device.type)
    rounds = library is not None and library.matmul.fp32_precision in ("tf32", "bf16")
    return torch.float64 if rounds and tensor.dtype == torch.float32 else tensor.dtype


def exact_product(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right` with at least the precision of the operands' own dtype."""
    dtype = product_dtype(left)
    return left @ right if dtype == left.dtype else (left.to(dtype) @ right.to(dtype)).to(left.dtype)

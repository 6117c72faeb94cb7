"""The options of the models: means, noise, warps, and treatments of the hyperparameters."""

from .models.discrepancy import VaryingNoise
from .models.hyperparameters import CCD, MAP, NUTS, LeaveOneOut
from .models.trends import AverageMean, ConstantMean, QuadraticMean, ZeroMean
from .models.warps import Power, TailCompression

__all__ = [
    "CCD",
    "MAP",
    "NUTS",
    "AverageMean",
    "ConstantMean",
    "LeaveOneOut",
    "Power",
    "QuadraticMean",
    "TailCompression",
    "VaryingNoise",
    "ZeroMean",
]

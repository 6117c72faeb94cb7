"""The models' options, and their parts that fit into a GPyTorch model or loop of your own."""

from .models.deep.objective import ImportanceWeightedELBO
from .models.deep.sghmc import SGHMC
from .models.exact.hyperparameters import CCD, MAP, NUTS, LeaveOneOut
from .models.parts.kernels import TrendKernel
from .models.parts.means import AverageMean, ConstantMean, QuadraticMean, TrendMean, ZeroMean
from .models.parts.noise import VaryingNoise
from .models.transforms.warps import Power, TailCompression

__all__ = [
    "CCD",
    "MAP",
    "NUTS",
    "SGHMC",
    "AverageMean",
    "ConstantMean",
    "ImportanceWeightedELBO",
    "LeaveOneOut",
    "Power",
    "QuadraticMean",
    "TailCompression",
    "TrendKernel",
    "TrendMean",
    "VaryingNoise",
    "ZeroMean",
]

"""Likelihood-free inference for costly simulators, with BoTorch, GPyTorch and pyro."""

import lazy_loader

# The public names are listed in __init__.pyi and load on first use, so that a worker process,
# which only calls the simulator, starts without importing torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

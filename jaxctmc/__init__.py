"""Stochastic reaction networks in JAX: answers with error bars.

The public names are listed in `__init__.pyi`. They load when first used, so that importing the
package, and `--help`, need no JAX.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

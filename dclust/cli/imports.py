"""The command imports scikit-learn without the libraries that it would load and never use.

Estimators derive from scikit-learn's classes. Importing those also imports pandas and most of SciPy, which
takes longer than a small fit does. A program that uses dclust from Python imports everything as usual.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# scikit-learn imports these, and uses them only within functions.
UNUSED_AT_FIRST = ("pandas", "scipy.special", "scipy.stats")


class LazyModule(ModuleType):
    """A stand-in for a module, which imports the module when one of its attributes is read."""

    def __getattr__(self, name: str) -> Any:
        self.withdraw()
        return getattr(import_module(self.__name__), name)

    def withdraw(self) -> None:
        """Have later import statements find the module itself."""
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]


def import_scikit_learn() -> None:
    """Import scikit-learn's base classes. It gets a stand-in for each module of `UNUSED_AT_FIRST`."""
    if "sklearn" in sys.modules:
        return
    stand_ins = {name: LazyModule(name) for name in UNUSED_AT_FIRST if name not in sys.modules}
    sys.modules.update(stand_ins)
    try:
        import_module("sklearn.base")
    finally:
        for module in stand_ins.values():
            module.withdraw()

"""An FMI 2 or 3 co-simulation FMU as a controller. FMPy is imported only once one is created."""

from idroop_adapters.fmi.controller import FmuController

__all__ = ["FmuController"]

"""ESDC1A: the equations of ``dc.py``, with fixed limits."""

from idroop_rt.models.exciters.dc import DcExciter


class ESDC1A(DcExciter):
    """The IEEE type DC1A exciter."""

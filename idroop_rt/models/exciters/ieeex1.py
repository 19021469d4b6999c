"""IEEEX1: the equations of ``dc.py``, with fixed limits."""

from idroop_rt.models.exciters.dc import DcExciter


class IEEEX1(DcExciter):
    """The IEEE type 1 exciter of 1979."""

"""ESDC1A: the equations of ``dc.py``, with fixed limits. The output cannot be negative."""

from idroop_rt.models.exciters.dc import DcExciter


class ESDC1A(DcExciter):
    """The IEEE type DC1A exciter."""

    lowest_output_pu = 0.0

"""ESDC2A: the equations of ``dc.py``, with limits that are multiplied by the terminal voltage."""

from idroop_rt.models.exciters.dc import DcExciter


class ESDC2A(DcExciter):
    """The IEEE type DC2A exciter."""

    limits_follow_voltage = True

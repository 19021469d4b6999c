"""ESDC2A: ESDC1A, with limits that are multiplied by the terminal voltage."""

from idroop_rt.models.exciters.dc import DcExciter


class ESDC2A(DcExciter):
    """The IEEE type DC2A exciter."""

    limits_follow_voltage = True
    lowest_output_pu = 0.0

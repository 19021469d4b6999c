"""One bus's inverter as a SunSpec Modbus TCP device."""

"""A droop controller written for HELICS, at bus 30 of the grid: python helics_droop.py SCENARIO OUT

It starts a broker on loopback and the grid's federate. The scenario needs a 60 Hz grid and a step of 10 ms.
"""

import random
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from math import tau

import helics

STEP_S = 0.01
MW_PER_HZ = tau * 100 / 15  # r = 15 rad/s per unit, on 100 MVA


def start_broker(federates=2):
    """Return a broker and its port. HELICS gives the federates the ports just above it."""
    for port in random.sample(range(10_000, 30_000), 100):
        with suppress(OSError):
            for above in range(20):
                with socket.socket() as probe:
                    probe.bind(("127.0.0.1", port + above))
            listen = f"--local_interface=127.0.0.1 --port={port} --portstart={port + 4} --loglevel=error"
            return helics.helicsCreateBroker("zmq", "", f"--federates={federates} {listen}"), port
    raise SystemExit("Found no free ports.")


def join(port, units="MW", kind="double"):
    info = helics.helicsCreateFederateInfo()
    info.core_type = "zmq"
    info.core_init = f"--federates=1 --broker_address=127.0.0.1 --brokerport={port} --local_interface=127.0.0.1"
    federate = helics.helicsCreateValueFederate("droop", info)
    helics.helicsFederateSetFlagOption(federate, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
    frequency = helics.helicsFederateRegisterSubscription(federate, "grid/f_hz_30", "Hz")
    power = helics.helicsFederateRegisterTypePublication(federate, "power", kind, units)
    helics.helicsPublicationAddTarget(power, "grid/p_mw_30")
    helics.helicsFederateEnterExecutingMode(federate)
    return federate, frequency, power


def droop(port, offset_steps=0.5):
    """Half a step after the grid there is no lag. At the grid's own times there is one step."""
    federate, frequency, power = join(port)
    step = 0
    while True:
        if step or offset_steps:
            helics.helicsFederateRequestTime(federate, (step + offset_steps) * STEP_S)
        if not helics.helicsInputIsUpdated(frequency) and step > 1:
            break  # the grid has finished
        helics.helicsPublicationPublishDouble(power, -MW_PER_HZ * (helics.helicsInputGetDouble(frequency) - 60))
        step += 1
    helics.helicsFederateDisconnect(federate)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        raise SystemExit(__doc__)
    broker, port = start_broker()
    # On a thread, so that the example ends even if the grid never joins.
    controller = threading.Thread(target=droop, args=(port,), daemon=True)
    controller.start()
    grid = [sys.executable, "-m", "idroop_adapters.helics", sys.argv[1], "--out", sys.argv[2]]
    status = subprocess.call([*grid, "--broker", f"127.0.0.1:{port}", "--bus", "30"])
    controller.join(2)
    helics.helicsBrokerDisconnect(broker)
    sys.exit(status)

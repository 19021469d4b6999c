"""Print what ``idroop-rt bridge pmu`` streams, in either format. It needs only the standard library.

Usage: python pmu_reader.py [HOST:PORT [ID]]
"""

import socket
import struct
import sys
import time
from binascii import crc_hqx

START, SEND_CONFIGURATION_2 = 2, 5


def command(idcode, code):
    frame = struct.pack(">HHHIIH", 0xAA41, 18, idcode, int(time.time()), 0, code)
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(2)


def frames(file):
    """Each frame's SOC, FRACSEC and body, until the bridge closes."""
    while len(prefix := file.read(14)) == 14:
        _, size, _, soc, fracsec = struct.unpack(">HHHII", prefix)
        rest = file.read(size - 14)
        if crc_hqx(prefix + rest, 0xFFFF):  # over a sound frame and its checksum, the CRC is 0
            sys.exit("a frame is damaged")
        yield soc, fracsec & 0xFFFFFF, rest[:-2]


def read(connection, idcode):
    incoming = frames(connection.makefile("rb"))
    connection.sendall(command(idcode, SEND_CONFIGURATION_2))
    _, _, configuration = next(incoming)
    time_base, count = struct.unpack_from(">IH", configuration)
    # Each of the bridge's PMUs has one polar phasor and no other channel, which makes 50 bytes.
    pmus = [struct.unpack_from(">16s2xH26xH", configuration, 6 + 50 * index) for index in range(count)]
    floats = pmus[0][1] & 0b1000
    connection.sendall(command(idcode, START))
    connection.settimeout(None)
    print("time_s bus f_hz rocof_hz_per_s angle_rad", flush=True)
    for soc, fracsec, body in incoming:
        values = struct.iter_unpack(">H4f" if floats else ">HH3h", body)
        for (name, _, fnom), (stat, _, angle, freq, dfreq) in zip(pmus, values, strict=True):
            if not floats:
                angle, freq, dfreq = angle / 1e4, (50 if fnom & 1 else 60) + freq / 1e3, dfreq / 100
            if not stat & 0xC000:
                stamp_s = soc + fracsec / time_base
                print(f"{stamp_s:.6f} {name.decode().strip()} {freq:.5f} {dfreq:.4f} {angle:.4f}", flush=True)


if __name__ == "__main__":
    host, _, port = (sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:4712").rpartition(":")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), timeout=60) as connection:
            read(connection, int(sys.argv[2]) if len(sys.argv) > 2 else 1)
    except (OSError, StopIteration) as error:
        sys.exit(f"no stream from {host}:{port}: {str(error) or 'it closed'}")
    except KeyboardInterrupt:
        sys.exit(130)

"""The C37.118 bridge, as Wireshark's dissector reads it."""

import re
import select
import signal
import socket
import struct
import subprocess
import sys
from contextlib import ExitStack, closing
from itertools import count
from math import nan, tau
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from idroop_adapters.pmu.command import pmu
from idroop_adapters.pmu.frames import Kind, Stream, take_command
from idroop_adapters.pmu.listener import Listener
from idroop_adapters.pmu.sampling import Sampler
from idroop_rt import InputError, Simulation
from idroop_rt.runtime.server import observers
from support import PAPER_STEP, ROOT, require_program, scenario, wait_until
from support.detailed_runs import detailed

EXAMPLE = ROOT / "examples" / "pmu_reader.py"


def command(code, idcode=7):
    frame, crc = struct.pack(">HHHIIH", 0xAA41, 18, idcode, 0, 0, code), 0xFFFF
    for byte in frame:
        crc ^= byte << 8
        for _ in range(8):
            crc = (crc << 1 ^ (0x1021 if crc & 0x8000 else 0)) & 0xFFFF
    return frame + crc.to_bytes(2)


def read_frame(file):
    start = file.read(4)
    return start and start + file.read(int.from_bytes(start[2:]) - 4)


def dissect(frames):
    """For each frame, a map from tshark's field names to the elements that it made."""
    capture, sequence = struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65_535, 101), 0
    for frame in frames:
        packet = struct.pack(">BBHIBBHII", 0x45, 0, 40 + len(frame), 0, 64, 6, 0, 0x7F000001, 0x7F000001)
        packet += struct.pack(">HHIIBBHI", 4712, 50_000, sequence, 0, 0x50, 0x18, 65_535, 0) + frame
        capture += struct.pack("<4I", 0, 0, len(packet), len(packet)) + packet
        sequence += len(frame)
    Path("pmu.pcap").write_bytes(capture)
    words = [require_program("tshark"), "-n", "-r", "pmu.pcap", "-T", "pdml", "-J", "synphasor"]
    text = subprocess.run(words, capture_output=True, check=True, timeout=120).stdout
    assert b"_ws.malformed" not in text
    packets = []
    for packet in ElementTree.fromstring(text):
        packets.append({})
        for field in packet.iter("field"):
            packets[-1].setdefault(field.get("name").removeprefix("synphasor."), []).append(field)
    assert [shown(packet, "checksum.status") for packet in packets] == [["1"]] * len(frames)
    return packets


def shown(packet, name):
    return [field.get("show") for field in packet[name]]


def meanings(packet, name):
    return [field.get("showname").rpartition(": ")[2] for field in packet[name]]


def numbers(packets, name):
    return np.array([shown(packet, name) for packet in packets], dtype=float)


@pytest.mark.process
def test_tshark_reads_the_trace_in_both_formats(spawn, monkeypatch):
    require_program("tshark")
    monkeypatch.setattr(observers, "WATCH_LEASE_S", 1e6)  # the test, and so the server, may stand still
    monkeypatch.setattr(observers, "time", count(1_700_000_000.75).__next__)
    case = scenario("droop", [30], event=[], run={"duration_s": 10_000.0})
    with ExitStack() as parts:
        simulation = parts.enter_context(Simulation(case, out="out"))
        options = {
            "float": ["--bus", 30, "--bus", 39, "--first-pmu-id", 101],
            "int": ["--format", "int", "--rate", 30],
            "fast": ["--rate", 101],
        }
        common = ("bridge", "pmu", "--connect", "out", "--listen", "127.0.0.1:0", "--id", 7)
        with ExitStack() as logs:
            bridges = {
                name: spawn(*common, *words, stdout=logs.enter_context(Path(name).open("w")))
                for name, words in options.items()
            }
        ports, files, frames = {}, {}, {}
        for name in ("float", "int"):
            ports[name] = wait_until(lambda n=name: simulation.step() or re.search(r":(\d+)\n", Path(n).read_text()))[1]
        wait_until(lambda: simulation.step() or bridges["fast"].poll())
        assert bridges["fast"].returncode == 2 and "100 steps a second" in bridges["fast"].stderr.read()
        example = spawn(EXAMPLE, f"127.0.0.1:{ports['int']}", 7, program=[sys.executable], bufsize=1)
        for name, port in ports.items():
            connection = parts.enter_context(socket.create_connection(("127.0.0.1", int(port)), timeout=60))
            connection.sendall(b"".join(map(command, [4, 5, 3])))
            files[name] = connection, parts.enter_context(connection.makefile("rb"))
        for name, (connection, file) in files.items():
            frames[name] = [read_frame(file) for _ in range(3)]
            connection.sendall(command(2))
        assert example.stdout.readline().startswith("time_s")
        for connection, _ in files.values():  # data has begun
            wait_until(lambda c=connection: simulation.step() or has_bytes(c))
        for _ in range(150):
            simulation.step({30: 10 * PAPER_STEP["p_mw"]})
        trace = simulation.close().trace()
        for name, (_, file) in files.items():
            frames[name] += iter(lambda f=file: read_frame(f), b"")
    for name, rate, buses in [("float", 50, [30, 39]), ("int", 30, range(30, 40))]:
        said = bridges[name].communicate(timeout=60)[1]
        assert bridges[name].returncode == 0 and ("interpolated" in said) == (name == "int")
        epoch_s = int(re.search(r"SOC (\d+)", said)[1])
        assert epoch_s == 1_700_000_000
        assert ("for 60 Hz: 10, 12, 15, 20, 30, 60" in said) == (rate == 50)
        first, second, header, *data = packets = dissect(frames[name])
        assert {words for one in packets for words in meanings(one, "timeqal.timequalindic")} == {
            "Clock failure, time not reliable (0xf)"
        }
        for field, words in [("status", "Good measurement"), ("sync", "Synchronization lost")]:
            assert all(words in meaning for one in data for meaning in meanings(one, f"data.{field}"))
        assert numbers([second], "idcode_data_source").tolist() == [[101, 102] if rate == 50 else [*range(7, 17)]]
        assert [int(shown(one, "frtype")[0], 0) for one in (first, second, header, data[0])] == [2, 3, 1, 0]
        stations = [field.get("show").split('"')[1].strip() for field in second[""] if "Station #" in field.get("show")]
        assert sorted(map(int, stations)) == list(buses)
        assert (shown(second, "rate_of_transmission"), shown(second, "idcode_stream_source")) == ([str(rate)], ["7"])
        assert all("60" in field.get("showname").split(":")[-1] for field in second["conf.fnom"])
        t_s = np.array([int(one["soc"][0].get("value"), 16) - epoch_s for one in data], dtype=float)
        t_s += numbers(data, "fracsec_raw")[:, 0] / numbers([second], "conf.timebase")[0, 0]
        ticks = np.arange(len(data)) + round(t_s[0] * rate)
        assert len(data) >= 1.4 * rate and t_s == pytest.approx(ticks / rate, abs=0.51e-6)

        def at(ticks, columns, rate=rate):
            return np.array([np.interp(ticks / rate, trace["t_s"], column) for column in columns]).T

        true_hz = [trace[f"f_hz_{bus}"].to_numpy() for bus in stations]
        f_hz = at(ticks, true_hz)
        rocof = (f_hz - at(ticks - 1, true_hz)) * rate
        assert f_hz.min() < 59.9 and rocof.min() < -0.5
        if name == "float":  # tshark prints six digits
            assert numbers(data, "actual_frequency_value") == pytest.approx(f_hz, abs=0.6e-4)
            assert numbers(data, "rate_change_frequency") == pytest.approx(rocof, rel=1e-5, abs=1e-9)
        else:
            assert numbers(data, "frequency_deviation_from_nominal") == pytest.approx((f_hz - 60) * 1e3, abs=0.501)
            assert numbers(data, "rate_change_frequency") == pytest.approx(rocof, abs=0.00501)
        pattern = r"([\d.]+)V ∠\s*(-?[\d.]+)°"
        phasors = np.array(
            [[re.search(pattern, field.get("showname")).groups() for field in one["phasor"]] for one in data], float
        )
        assert (phasors[..., 0] == 1).all() and abs(phasors[..., 1]).max() <= 180.001
        turns = at(ticks, [np.cumsum(np.r_[0, (f[1:] + f[:-1]) / 2 - 60]) * 0.01 for f in true_hz])
        angle_rad = np.unwrap(np.radians(phasors[..., 1]), axis=0)
        assert angle_rad - angle_rad[0] == pytest.approx(tau * (turns - turns[0]), abs=2e-3)
    stamp, bus, last_hz, *_ = example.stdout.read().splitlines()[-1].split()
    assert (float(stamp) - epoch_s, bus) == (pytest.approx(t_s[-1], abs=2e-6), stations[-1])
    assert float(last_hz) == pytest.approx(f_hz[-1, -1], abs=0.000501)


@pytest.mark.process
def test_the_detailed_model_s_voltages_reach_a_reader(spawn, monkeypatch):
    monkeypatch.setattr(observers, "WATCH_LEASE_S", 1e6)
    monkeypatch.setattr(observers, "time", lambda: 1000.0)
    case = detailed([30], event=[], run={"duration_s": 10_000.0, "record_voltages": [4, 30]})
    layouts, readers = {"float": ">H4f", "int": ">HH3h"}, {}
    with ExitStack() as parts:
        simulation = parts.enter_context(Simulation(case, out="out"))
        for form in layouts:
            words = ("--connect", "out", "--listen", "127.0.0.1:0", "--id", 7, "--bus", 4, "--bus", 30)
            bridge = spawn("bridge", "pmu", *words, "--format", form)
            wait_until(lambda b=bridge: simulation.step() or has_bytes(b.stdout))
            port = int(bridge.stdout.readline().rpartition(":")[2])
            connection = parts.enter_context(socket.create_connection(("127.0.0.1", port), timeout=60))
            connection.sendall(command(3) + command(2))
            readers[form] = parts.enter_context(connection.makefile("rb"))
            wait_until(lambda c=connection: simulation.step() or has_bytes(c))
            assert b"Magnitudes are in per unit" in read_frame(readers[form])
        for _ in range(60):
            simulation.step({4: -500.0})
        trace = simulation.close().trace()
        for form, file in readers.items():
            frames = list(iter(lambda f=file: read_frame(f), b""))
            stamps = [struct.unpack(">II", frame[6:14]) for frame in frames]
            rows = trace.loc[[round((soc - 1000 + (fraction & 0xFFFFFF) / 1e6) * 100) for soc, fraction in stamps]]
            phasors = np.array([list(struct.iter_unpack(layouts[form], frame[14:-2])) for frame in frames])[..., 1:3]
            phasors, tolerance = (phasors, 1e-6) if form == "float" else (phasors / 1e4, 0.51e-4)
            assert len(frames) >= 25 and np.ptp(phasors[:, 0, 0]) > 0.005
            assert phasors[..., 0] == pytest.approx(rows[["v_pu_4", "v_pu_30"]].to_numpy(), abs=tolerance)
            assert phasors[..., 1] == pytest.approx(rows[["angle_rad_4", "angle_rad_30"]].to_numpy(), abs=tolerance)


def has_bytes(connection):
    return select.select([connection], [], [], 0)[0]


def test_saturation_absent_values_and_the_frame_limit():
    stream = Stream(7, ["Zürich\x1b north of the river", 2, 3], 50.0, 25, floats=False)
    body = stream.data([90.0, 10.0, 50.0], [400.0, -400.0, 0.0], [tau + 1, -1.0, nan])
    assert list(struct.iter_unpack(">HH3h", body)) == [
        (0x2000, 10_000, 10_000, 32_767, 32_767),
        (0x2000, 10_000, -10_000, -32_767, -32_767),
        (0xA000, 0x8000, -32_768, -32_768, -32_768),
    ]
    assert stream.saturated and stream.configuration()[6:22] == b"Z?rich? north of"
    assert stream.configuration()[52:54] == b"\0\1"  # FNOM
    largest = Stream(7, range(1310), 60.0, 25, floats=True)
    assert 65_535 - 50 < len(largest.frame(Kind.CONFIGURATION_2, 0, largest.configuration())) <= 65_535
    for buses, nominal_hz, words in [(range(1311), 60.0, "1,310 buses"), ([1], 400.0, "50 and 60")]:
        with pytest.raises(InputError, match=words):
            Stream(7, buses, nominal_hz, 25, floats=True)


def test_nothing_is_made_up_across_a_gap():
    sampler = Sampler(30, 0.01)
    states = [{"t_s": k / 100, "f_hz": [60 + k / 50], "angle_rad": [0.0]} for k in (*range(11), *range(51, 61))]
    reports = [report for state in states for report in sampler.reports(state)]
    assert ([report.number for report in reports], sampler.gaps) == ([1, 2, 3, 17, 18], 1)
    assert [report.rocof_hz_per_s[0] for report in reports] == pytest.approx([2.0] * 5)


def test_a_command_may_come_a_byte_at_a_time():
    received = bytearray()
    assert [received.append(byte) or take_command(received) for byte in command(5)] == [None] * 17 + [(7, 5)]


def test_no_damaged_bit_costs_a_reader_its_stream_or_its_next_command():
    with closing(Listener("127.0.0.1", 0, 7, lambda _: None)) as listener:
        port = int(listener.address.rpartition(":")[2])
        with socket.create_connection(("127.0.0.1", port), timeout=60) as connection:
            stops = [(int.from_bytes(command(1)) ^ 1 << bit).to_bytes(18) for bit in range(18 * 8)]
            connection.sendall(command(2) + b"".join(stop + command(5) for stop in stops))
            answered = []
            wait_until(lambda: listener.poll(lambda code: answered.append(code) or b"c") or len(answered) >= 144)
            listener.broadcast(b"data")
            assert connection.recv(148, socket.MSG_WAITALL) == b"c" * 144 + b"data"
            assert answered == [5] * 144


def test_pmu_idcodes_stay_in_the_standards_range():
    configuration = Stream(65_534, [30, 31], 60.0, 30, floats=True).configuration()
    assert [int.from_bytes(configuration[at : at + 2]) for at in (22, 72)] == [65_534, 1]


def test_listening_beyond_loopback_is_refused():
    with pytest.raises(InputError, match="no authentication; pass --insecure"):
        pmu("tcp://127.0.0.1:1", listen="0.0.0.0:0")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_signal_interrupts_even_a_background_job(number, monkeypatch):
    monkeypatch.setattr("idroop_adapters.pmu.bridge.watch", lambda *_, **__: signal.raise_signal(number))
    before = signal.signal(number, signal.SIG_IGN if number == signal.SIGINT else lambda *_: None)
    try:
        with pytest.raises(KeyboardInterrupt):
            pmu("tcp://127.0.0.1:1", listen="0")
    finally:
        signal.signal(number, before)


def test_bad_and_deaf_readers_are_closed_and_the_rest_lose_nothing():
    said, frame = [], bytes(range(256)) * 32
    with closing(Listener("127.0.0.1", 0, 7, said.append)) as listener, ExitStack() as parts:
        port = int(listener.address.rpartition(":")[2])
        with pytest.raises(InputError, match="choose another"):
            Listener("127.0.0.1", port, 7, said.append)

        def until(condition):
            wait_until(lambda: listener.poll({5: b"cfg"}.get) or condition())

        def reader(sent):
            connection = parts.enter_context(socket.create_connection(("127.0.0.1", port), timeout=60))
            connection.sendall(sent)
            until(lambda: has_bytes(connection))
            return connection, connection.recv(3)

        for bad in (b"GET / HTTP/1.1\r\n", b"\xaa\x41\0\0"):
            assert reader(bad)[1] == b""
        good, answer = reader(command(3)[:-1] + b"?" + command(2) + command(5))
        assert answer == b"cfg" and "wrong CRC" in said[2]
        reader(command(2) + command(5))
        stopped, answer = reader(command(2) + command(1) + command(2, idcode=8) + command(6) + command(5))
        assert answer == b"cfg" and len(said) == 5
        file = parts.enter_context(good.makefile("rb"))
        for _ in range(2000):
            listener.broadcast(frame)
            assert file.read(len(frame)) == frame
        assert "bytes behind" in said[5] and len(said) == 6 and not has_bytes(stopped)

"""A bare pyzmq and msgpack loop: protocol 1's two messages, with no checks, supervision or recording."""

import sys
import tempfile
import time

import msgpack
import zmq

from benchmarks.peers.job import Grid, finish, idroop, place, read_job, start_agents


def agent(url, step_s, index):
    update = idroop(float(step_s))
    socket = zmq.Context().socket(zmq.DEALER)
    socket.rcvtimeo = 60_000
    socket.connect(url)
    socket.send(msgpack.packb(int(index)))
    while (message := msgpack.unpackb(socket.recv()))["type"] != "bye":
        socket.send(msgpack.packb({"type": "setpoint", "step": message["step"], "p_mw": update(message["f_hz"])}))


def lockstep(job, grid, socket, places):
    p_mw = [0.0] * len(places)
    for step in range(job["steps"]):
        send_measurements(job, grid, socket, places, step)
        for _ in places:
            address, frame = socket.recv_multipart()
            p_mw[places[address]] = msgpack.unpackb(frame)["p_mw"]
        grid.advance(p_mw)
    return 0


def realtime(job, grid, socket, places):
    p_mw, missed, start_s = [0.0] * len(places), 0, time.perf_counter()
    for step in range(job["steps"]):
        deadline_s = start_s + (step + 1) * job["step_s"]
        send_measurements(job, grid, socket, places, step)
        waiting = len(places)
        while waiting:
            # A poll counts whole milliseconds, so the last one is spent polling without a wait.
            remaining_ms = int((deadline_s - time.perf_counter()) * 1000)
            if socket.poll(max(remaining_ms, 0)):
                address, frame = socket.recv_multipart()
                message = msgpack.unpackb(frame)
                if message["step"] == step:
                    p_mw[places[address]] = message["p_mw"]
                    waiting -= 1
            elif time.perf_counter() >= deadline_s:
                break
            else:
                time.sleep(0)
        missed += waiting > 0
        grid.advance(p_mw)
        time.sleep(max(deadline_s - time.perf_counter(), 0.0))
    return missed


def send_measurements(job, grid, socket, places, step):
    f_hz = grid.frequencies_hz()
    for address, index in places.items():
        message = {"type": "measurement", "step": step, "t_s": step * job["step_s"], "f_hz": f_hz[index]}
        socket.send_multipart([address, msgpack.packb(message)])


def server(job_file):
    job = read_job(job_file)
    place(job)
    grid = Grid(job)
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.rcvtimeo, socket.linger = 60_000, 1000
        socket.bind(f"ipc://{folder}/bare" if zmq.has("ipc") else "tcp://127.0.0.1:*")
        agents = start_agents("benchmarks.peers.bare", job["agents"], socket.last_endpoint.decode(), job["step_s"])
        places = {address: msgpack.unpackb(frame) for address, frame in (socket.recv_multipart() for _ in agents)}
        start_s = time.perf_counter()
        missed = (realtime if job["clock"] == "realtime" else lockstep)(job, grid, socket, places)
        loop_wall_s = time.perf_counter() - start_s
        for address in places:
            socket.send_multipart([address, msgpack.packb({"type": "bye"})])
        finish(agents, steps=job["steps"], loop_wall_s=loop_wall_s, missed_steps=missed, final_hz=grid.final_hz())


if __name__ == "__main__":
    {"agent": agent, "server": server}[sys.argv[1]](*sys.argv[2:])

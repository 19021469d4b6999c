"""A bare loop on shared memory, with two semaphores for each agent. It has no checks, supervision or recording."""

import multiprocessing
import os
import sys
import time

from benchmarks.peers.job import Grid, finish, idroop, place, read_job


def agent(values, index, asked, answered, step_s):
    update, wait, post = idroop(step_s), asked.acquire, answered.release
    post()
    while wait() and (f_hz := values[index]):
        values[index + 8] = update(f_hz)
        post()


def lockstep(job, grid, values, agents):
    for _ in range(job["steps"]):
        for (index, post, _), f_hz in zip(agents, grid.frequencies_hz()):  # noqa: B905 (the keyword is slow)
            values[index] = f_hz
            post()
        for _, _, wait in reversed(agents):
            wait()
        grid.advance(values[8::16].tolist())
    return 0


def realtime(job, grid, values, agents):
    owed, missed, start_s = [0] * len(agents), 0, time.perf_counter()
    for step in range(job["steps"]):
        deadline_s = start_s + (step + 1) * job["step_s"]
        for (index, post, _), f_hz in zip(agents, grid.frequencies_hz()):  # noqa: B905
            values[index] = f_hz
            post()
        for number, (_, _, wait) in enumerate(agents):
            owed[number] += 1
            while owed[number] and wait(True, max(deadline_s - time.perf_counter(), 0.0)):
                owed[number] -= 1
        missed += any(owed) or time.perf_counter() > deadline_s  # a wait with no time left still lets agents run
        grid.advance(values[8::16].tolist())
        while time.perf_counter() < deadline_s:  # a core that sleeps can take longer than a step to wake
            os.sched_yield()
    return missed


def server(job_file):
    job, context = read_job(job_file), multiprocessing.get_context("fork")
    place(job)
    if job.get("pin"):  # so that a woken agent lets the server post to the others first
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    values = memoryview(context.RawArray("d", 16 * job["agents"])).cast("B").cast("d")  # a cache line each way
    agents, processes = [], []
    for index in range(0, len(values), 16):
        asked, answered = context.Semaphore(0), context.Semaphore(0)
        processes.append(
            context.Process(target=agent, args=(values, index, asked, answered, job["step_s"]), daemon=True)
        )
        processes[-1].start()
        answered.acquire()
        agents.append((index, asked.release, answered.acquire))
    grid, start_s = Grid(job), time.perf_counter()
    missed = (realtime if job["clock"] == "realtime" else lockstep)(job, grid, values, agents)
    loop_wall_s = time.perf_counter() - start_s
    finish([], steps=job["steps"], loop_wall_s=loop_wall_s, missed_steps=missed, final_hz=grid.final_hz())


if __name__ == "__main__":
    server(*sys.argv[2:])

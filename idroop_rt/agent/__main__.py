"""A launched agent as a new process, on a system where it cannot be forked."""

import sys

from idroop_rt.agent.launched import run_launched_agent

if __name__ == "__main__":
    sys.exit(run_launched_agent(sys.stdin.buffer.readline()))

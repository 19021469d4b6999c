"""An FMU's temporary folder, which goes away even if the FMU takes its process down."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import fmpy

# Its standard input closes when the process that started it ends, however that happens.
_SWEEPER = "import sys; sys.stdin.read(); import shutil; shutil.rmtree(sys.argv[1], ignore_errors=True)"


@contextmanager
def unpacked(file: Path) -> Iterator[str]:
    """A copy for each instance, so that an FMU's global variables are not shared between buses."""
    with ExitStack() as cleanup:
        folder = tempfile.mkdtemp(prefix="idroop-fmu-")
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        sweeper = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _SWEEPER, folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        cleanup.enter_context(sweeper)
        cleanup.callback(sweeper.kill)
        fmpy.extract(str(file), folder)
        yield folder

"""Windows cannot replace a process, so there `run` waits for a child that cannot outlive it."""

import ctypes
import signal
import subprocess
import sys

_JOB_OBJECT_EXTENDED_LIMIT_INFORMATION = 9
_KILL_ON_JOB_CLOSE, _SILENT_BREAKAWAY_OK = 0x2000, 0x1000
_PROCESS_TERMINATE, _PROCESS_SET_QUOTA = 0x1, 0x100


class _Limits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION on x86-64, of which only the flags are set."""

    _fields_ = (
        ("times", ctypes.c_int64 * 2),
        ("flags", ctypes.c_uint32),
        ("sizes_and_counters", ctypes.c_uint64 * 15),
    )


def _end_with_this_process(pid: int) -> None:
    """Put it in a job that only we hold open. What it starts stays outside, as under `python`.

    If Windows refuses a step, the later ones fail too, and the program simply runs unattached.
    """
    if sys.platform == "win32":
        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = kernel.OpenProcess.restype = ctypes.c_void_p
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        limits = _Limits(flags=_KILL_ON_JOB_CLOSE | _SILENT_BREAKAWAY_OK)
        kernel.SetInformationJobObject(
            job, _JOB_OBJECT_EXTENDED_LIMIT_INFORMATION, ctypes.byref(limits), ctypes.sizeof(limits)
        )
        process = kernel.OpenProcess(_PROCESS_TERMINATE | _PROCESS_SET_QUOTA, False, pid)
        kernel.AssignProcessToJobObject(job, ctypes.c_void_p(process))


def run_as_child(command: list[str]) -> int:
    """Its exit status. Ctrl-C reaches both processes, and is the child's to handle."""
    signal.signal(signal.SIGINT, lambda *_: None)
    child = subprocess.Popen(command)
    _end_with_this_process(child.pid)
    return child.wait()

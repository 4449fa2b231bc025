"""Windows cannot replace a process, so there `run` waits for a child that cannot outlive it."""

import ctypes
import signal
import struct
import subprocess
import sys

_EXTENDED_LIMIT_INFORMATION = 9
_KILL_ON_JOB_CLOSE, _SILENT_BREAKAWAY_OK = 0x2000, 0x1000
_PROCESS_TERMINATE, _PROCESS_SET_QUOTA = 0x1, 0x100


def _end_with_this_process(pid: int) -> None:
    """Put it in a job that only we hold open. What it starts stays outside, as under `python`.

    If Windows refuses a step, the later ones fail too, and the program simply runs unattached.
    """
    if sys.platform == "win32":
        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = kernel.OpenProcess.restype = ctypes.c_void_p
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        # A JOBOBJECT_EXTENDED_LIMIT_INFORMATION on x86-64, of which only the flags are set.
        limits = struct.pack("16xI124x", _KILL_ON_JOB_CLOSE | _SILENT_BREAKAWAY_OK)
        kernel.SetInformationJobObject(job, _EXTENDED_LIMIT_INFORMATION, limits, len(limits))
        process = kernel.OpenProcess(_PROCESS_TERMINATE | _PROCESS_SET_QUOTA, False, pid)
        kernel.AssignProcessToJobObject(job, ctypes.c_void_p(process))


def run_as_child(command: list[str]) -> int:
    """Its exit status. Ctrl-C reaches both processes, and is the child's to handle."""
    signal.signal(signal.SIGINT, lambda *_: None)
    child = subprocess.Popen(command)
    _end_with_this_process(child.pid)
    # Python 3.11 would exit with -1 in place of an unsigned status of 2**31 or more.
    return ctypes.c_int32(child.wait()).value

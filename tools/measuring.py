"""What tools/bench and tools/growth share: running a tool, and noting its time and memory."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from socket import create_connection, socket

MIB = 1 << 20


@dataclass
class Measure:
    seconds: float
    peak_bytes: int
    disk_bytes: int = 0


def disk_bytes(folder: Path) -> int:
    """The space in use below a folder, counting hard-linked files once."""
    found = (os.lstat(Path(parent, name)) for parent, folders, files in os.walk(folder) for name in folders + files)
    return sum({info.st_ino: info.st_blocks * 512 for info in found}.values())


def warm(folders: Iterable[Path]) -> None:
    """Reads the input once, so that whichever tool goes first does not pay for the disk."""
    for folder in folders:
        command = ["find", "-H", str(folder), "-type", "f", "-exec", "cat", "{}", "+"]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)


@dataclass
class Runner:
    """One set of tools, and a folder to work in."""

    tools: Path
    work: Path
    peaks: list[int] = field(default_factory=list)

    def is_fatpkg(self) -> bool:
        return (self.tools / "pkg").resolve().name == "fatpkg"

    def run(self, tool: str | Path, *arguments: str | Path, status: int = 0) -> None:
        command = [str(part) for part in (self.tools / tool, *arguments)]
        environment = os.environ | {"PATH": f"{self.tools}:{os.environ['PATH']}"}
        # GNU time is a small parent. A child of this script would start with the script's own peak.
        with tempfile.NamedTemporaryFile("r") as peak:
            timed = ["time", "-q", "-f", "%M", "-o", peak.name, *command]
            ran = subprocess.run(timed, cwd=self.work, env=environment, input=b"", capture_output=True, check=False)
            if ran.returncode != status:
                sys.exit(f"{ran.stderr.decode(errors='replace')}failed: {' '.join(command)}")
            self.peaks.append(int(peak.read()) * 1024)

    def measure(self, stage: Callable[[], None]) -> Measure:
        os.sync()
        self.peaks.clear()
        start = time.monotonic()
        stage()
        return Measure(time.monotonic() - start, max(self.peaks))

    def timed(self, tool: str, *arguments: str | Path) -> Measure:
        return self.measure(lambda: self.run(tool, *arguments))

    def processor_time(self, tool: str, *arguments: str | Path, status: int = 0) -> Measure:
        """Like `timed`, but counts the time on all processors, and none of the waiting."""
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        self.run(tool, *arguments, status=status)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return Measure(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, self.peaks[-1])

    def create(self, repository: str) -> None:
        self.run("pkgrepo", "create", repository)
        self.run("pkgrepo", "-s", repository, "set", "publisher/prefix=bench")

    @contextmanager
    def depot(self, repository: str) -> Iterator[str]:
        """Serves a repository on loopback, and adds the depot's peak memory to the others."""
        with socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        command: list[str | Path] = [
            self.tools / "pkg.depotd",
            "-d",
            self.work / repository,
            "-a",
            "127.0.0.1",
            "-p",
            str(port),
            "--readonly",
        ]
        # Without this, pkg5's depot detaches itself.
        environment = os.environ | {"PKGDEPOT_CONTROLLER": "1"}
        with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
            try:
                while not is_listening(port):
                    if server.poll() is not None:
                        sys.exit(f"the depot did not start: {' '.join(map(str, command))}")
                    time.sleep(0.05)
                yield f"http://127.0.0.1:{port}"
                status = Path(f"/proc/{server.pid}/status").read_text()
                self.peaks.append(int(status.split("VmHWM:")[1].split()[0]) * 1024)
            finally:
                server.kill()


def is_listening(port: int) -> bool:
    try:
        create_connection(("127.0.0.1", port)).close()
    except ConnectionError:
        return False
    return True


def print_table(rows: list[list[str]]) -> None:
    for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]:
        print("| " + " | ".join(row) + " |", flush=True)


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-6:.3g} µs"


def tool_folder(text: str) -> Path:
    for tool in ("pkgrepo", "pkgsend", "pkgmerge", "pkg"):
        if not os.access(Path(text, tool), os.X_OK):
            raise argparse.ArgumentTypeError(f"{text} has no {tool}")
    return Path(text).absolute()


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return int(text)

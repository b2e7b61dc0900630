"""Keeps several workers running."""

from uvicorn.supervisors import Multiprocess


class Supervisor(Multiprocess):
    def keep_subprocess_alive(self) -> None:
        # uvicorn keeps a worker's end of the health pipe open here too. A worker that died during
        # a check would then block its replacement, and SIGTERM, until the check timed out.
        for process in self.processes:
            process.child_conn.close()
        super().keep_subprocess_alive()

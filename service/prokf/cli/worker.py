"""What uvicorn calls in each worker process."""

import os
import signal
import threading
import time
from dataclasses import dataclass

from starlette.types import ASGIApp

from prokf.api.settings import Settings


@dataclass(frozen=True)
class Worker:
    settings: Settings
    supervisor: int

    def __call__(self) -> ASGIApp:
        # Imported late, so that a supervisor never loads JAX and metrics find their folder.
        from prokf.api.app import create_app

        if os.getpid() != self.supervisor:
            threading.Thread(target=self._end_with_supervisor, daemon=True).start()
        return create_app(self.settings)

    def _end_with_supervisor(self) -> None:
        """After kill -9 of the supervisor, an orphan would keep the port from the next start."""
        while os.getppid() == self.supervisor:
            time.sleep(0.25)
        os.kill(os.getpid(), signal.SIGTERM)

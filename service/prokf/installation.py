"""Where this package's source is, and when it was first imported."""

import time
from pathlib import Path

ROOT = Path(__file__).parent
IMPORTED_AT = time.time()
"""Source files that changed after this may not be the code that is running."""

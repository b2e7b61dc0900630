"""The demo's target: it runs straight, turns without warning, and its fixes are sometimes bad."""

import cmath
import random
from collections.abc import Iterator

SPEED, SENSOR_STD, BAD_SHARE = 12.0, 5.0, 0.04
FIELD = 500


def fixes(seed: int = 1) -> Iterator[tuple[complex, complex]]:
    """The true position and its reading, once a second."""
    rng = random.Random(seed)
    position, heading = complex(-FIELD, 0), 1 + 0j
    while True:
        goal = complex(
            rng.uniform(0.4, 1) * (-FIELD if position.real > 0 else FIELD),
            rng.uniform(-0.5, 0.5) * FIELD,
        )
        for _ in range(rng.randint(25, 50)):
            heading *= cmath.exp(1j * max(-0.2, min(0.2, cmath.phase((goal - position) / heading))))
            position += SPEED * heading
            error = complex(rng.gauss(0, SENSOR_STD), rng.gauss(0, SENSOR_STD))
            if rng.random() < BAD_SHARE:
                error = cmath.rect(rng.uniform(100, 300), rng.uniform(0, cmath.tau))
            yield position, position + error

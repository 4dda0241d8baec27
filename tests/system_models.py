"""Link models and drops that several tests share."""

import numpy as np

from cv2x_env import Drop, LinkModel

SHORT = {"deadline_ms": 5, "max_cycles": 10, "payload_bytes": 900}
CSV = "vehicle,x_m,y_m,receiver,uplink\na,0,0,,\nb,100,0,c,0\nc,130,0,,\nd,-20.5,0,a,\ne,400,0,,1\n"


class Unchanged(LinkModel):
    def gains(self, step):
        return step.gains

    def rates(self, step):
        return super().rates(step)


class Scaled(LinkModel):
    def __init__(self, factor):
        self.factor = factor

    def gains(self, step):
        return self.factor * step.gains


class Drifting(LinkModel):
    """Each subframe depends on all the earlier ones, on the actions and on a generator."""

    def __init__(self):
        self.factor = 1.0
        self.rng = np.random.default_rng(0)

    def gains(self, step):
        self.factor = 0.9 * self.factor + 0.2 * self.rng.random(len(step.gains))
        return step.gains * self.factor[:, None, None, None]

    def rates(self, step):
        self.factor = self.factor + 0.01 * step.rb[:, 0]
        return super().rates(step)


def scattered(rng):
    order = rng.permutation(6)
    return Drop(rng.uniform(0, 300, (6, 2)), order[:4].reshape(2, 2), order[4:])


def drawn(count, seed=0):
    rng = np.random.default_rng(seed)
    return [scattered(rng) for _ in range(count)]

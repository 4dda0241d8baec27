"""What the sidelink's observed values and actions mean to an interface."""

from typing import TYPE_CHECKING

import numpy as np

from ...core.layout import Feature, SpaceLayout

if TYPE_CHECKING:
    from .scenario import Sidelink

# An agent's own values, which follow the three blocks of one value for each resource.
SUBFRAME, SUBCHANNEL, BUSY_RATIO, IS_NEW = range(4)


def space_layout(scenario: "Sidelink") -> SpaceLayout:
    """A resource's options are the powers, highest first, with a reservation and then without."""
    count, subchannels = scenario.num_resources, scenario.num_subchannels
    resource, own = np.arange(count), 3 * count
    actions = np.arange(scenario.num_actions).reshape(count + 1, 2, -1)[..., ::-1]
    return SpaceLayout(
        resource_features=(
            Feature(resource, 0.29, 0.1, crowding=1),
            Feature(count + resource, 0.14, 0.2),
            # Where it could not listen it heard 0, which must not pass for quiet.
            Feature(2 * count + resource, 1, 1, crowding=-5),
        ),
        own_features=(
            Feature(own + SUBFRAME, 0.5, 1),
            Feature(own + SUBCHANNEL, 0.5, 1),
            Feature(own + BUSY_RATIO, 0.5, 0.25),
            Feature(own + IS_NEW),
        ),
        actions=actions[1:].reshape(count, -1),
        idle_action=int(actions[0, 0, 0]),
        held_resource=(count, subchannels, 0, 0),
        newcomer_feature=IS_NEW,
        known_info=("active",),
        tie_margin=0.35,  # 5 dB
    )

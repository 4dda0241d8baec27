"""The models of path loss, shadowing, fading and rates that the environments share."""

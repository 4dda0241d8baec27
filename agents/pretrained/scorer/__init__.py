"""Policies that score every resource with one small network, and fit any number of vehicles.

Each environment has a folder. In it, `history` is what a vehicle remembers, `policy` is how it
acts, `utility` is what each choice would bring everyone, and `training` is the training loop.
Acting needs no torch.
"""

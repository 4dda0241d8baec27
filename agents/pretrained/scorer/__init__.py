"""Policies that score every resource with one small network, and fit any number of vehicles.

In each world's folder, `history` is what a vehicle remembers, `policy` how it acts, `utility` what
each choice would bring everyone, and `training` the loop. Acting needs no torch.
"""

"""What the Manhattan grid and the platoons share: streets, channel and the order of a step."""

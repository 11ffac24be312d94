"""Private: the unit commitment, the OPF and the feedback between them."""

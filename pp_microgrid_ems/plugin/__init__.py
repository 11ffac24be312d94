"""Private: what touches a user's net: the controller, the power flow, the OPF and the create functions."""

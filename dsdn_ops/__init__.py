"""What an operator does, with no drawing: asking agents, checks, traces, drains, snapshots and PKI."""

"""Deterministic simulation testing: the agent's own cores, on a virtual clock, under seeded faults."""

"""A flow-level simulator of failures, on the agent's own flooding, repair and solver code."""

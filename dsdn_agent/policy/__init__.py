"""Which policies are in force, and how they reach every router."""

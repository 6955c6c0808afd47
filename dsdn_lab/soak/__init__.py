"""Faults of hosts and operators on a real lab, with `dsdn check` held against what the packets say."""

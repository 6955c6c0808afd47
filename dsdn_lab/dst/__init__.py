"""The command that runs the fault schedules of `dsdn_sim.dst`."""

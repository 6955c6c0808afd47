"""The fault schedules and the flow simulator, on one virtual clock."""

"""Releasing the runs that the questions want, within the budget.

To release a run is to queue it for the simulator: its status goes from planned to pending. A
question is one thing that the campaign estimates, and a check answers it from the runs so far.
"""

"""What was measured of the outputs, from the study's [observations] to arrays beside the runs.

This takes two steps. `reading` takes the numbers out of their files and needs nothing of the
outputs. `keeping` does that once for each opening of a campaign, which stores the result.
`placing` then finds each measurement's place in its output, once the output's shape is known, and
`noise` gives it a standard deviation. Each step says in `notes` what it dropped or assumed.
"""

"""A job in W&B, TensorBoard or any other of Lightning's loggers.

`job_loggers` is what a job calls. For each logger it finds a `Destination`, writes to it through a
`Writer` under a `TimeLimit`, and reports the `Delivery`.
"""
